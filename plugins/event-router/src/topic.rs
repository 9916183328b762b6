//! The patterns of an AMQP topic exchange: `*` is one word, and `#` is any number of words.

/// Takes time in proportion to the product of the two lengths, however many `#` there are.
pub fn matches(pattern: &str, key: &str) -> bool {
    let key: Vec<&str> = words(key).collect();
    // Whether the pattern so far can cover the first N words of the key.
    let mut covers = vec![false; key.len() + 1];
    covers[0] = true;

    for part in words(pattern) {
        if part == "#" {
            let shortest = covers.iter().position(|&covered| covered).unwrap_or(covers.len());
            covers[shortest..].fill(true);
        } else {
            for (index, word) in key.iter().enumerate().rev() {
                covers[index + 1] = covers[index] && (part == "*" || part == *word);
            }
            covers[0] = false;
        }
    }
    covers[key.len()]
}

/// As in RabbitMQ, an empty key has no words.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split('.').filter(move |_| !text.is_empty())
}
