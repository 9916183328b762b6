//! Which deliveries the broker is still owed an answer for, so that a run of acks can go as one.

use std::collections::BTreeSet;

#[derive(Debug, PartialEq)]
pub struct Ack {
    pub tag: u64,
    /// It also covers every earlier delivery that has had no answer.
    pub multiple: bool,
}

#[derive(Default)]
pub struct Ledger {
    /// No ack may cover these.
    open: BTreeSet<u64>,
    succeeded: Vec<u64>,
}

impl Ledger {
    pub fn received(&mut self, tag: u64) {
        self.open.insert(tag);
    }

    pub fn succeeded(&mut self, tag: u64) {
        self.open.remove(&tag);
        self.succeeded.push(tag);
    }

    /// Only once the rejection is written, since an ack that overtook it would lose the message.
    pub fn rejected(&mut self, tag: u64) {
        self.open.remove(&tag);
    }

    pub fn has_acks(&self) -> bool {
        !self.succeeded.is_empty()
    }

    /// `is_complete` says that no earlier delivery can still be on its way to [`received`](Self::received).
    pub fn take_acks(&mut self, is_complete: bool) -> impl Iterator<Item = Ack> + use<> {
        let first_open = if is_complete { self.open.first().copied() } else { Some(0) };
        let is_in_run = |tag: &mut u64| first_open.is_none_or(|open| *tag < open);
        let run = self.succeeded.extract_if(.., is_in_run).max();
        let singles = std::mem::take(&mut self.succeeded).into_iter();
        (singles.map(|tag| Ack { tag, multiple: false }))
            .chain(run.map(|tag| Ack { tag, multiple: true }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        /// A model of the broker must see an ack for each success, once, and for nothing else.
        #[test]
        fn exactly_the_successes_are_acknowledged(steps in prop::collection::vec((0..5u8, any::<usize>()), 0..200)) {
            let (mut ledger, mut working, mut unanswered) = (Ledger::default(), Vec::new(), BTreeSet::new());
            let mut owed = BTreeSet::new();
            for (tag, (step, pick)) in (1..).zip(steps) {
                match step {
                    0 | 1 => {
                        ledger.received(tag);
                        working.push(tag);
                        unanswered.insert(tag);
                    }
                    2 | 3 if !working.is_empty() => {
                        let tag = working.swap_remove(pick % working.len());
                        if step == 2 {
                            ledger.succeeded(tag);
                            owed.insert(tag);
                        } else {
                            ledger.rejected(tag);
                            unanswered.remove(&tag);
                        }
                    }
                    _ => {
                        for Ack { tag, multiple } in ledger.take_acks(pick % 4 > 0) {
                            prop_assert!(unanswered.contains(&tag));
                            let first = if multiple { 0 } else { tag };
                            for covered in unanswered.extract_if(first..=tag, |_| true) {
                                prop_assert!(owed.remove(&covered));
                            }
                        }
                        prop_assert!(owed.is_empty());
                    }
                }
            }
        }
    }
}
