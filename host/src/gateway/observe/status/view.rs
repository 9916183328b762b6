//! What the reader asked to see, which the page's address holds.

use crate::message::url;

use super::words::escape;

pub const ROWS: usize = 50;

#[derive(Clone, Default)]
pub struct View {
    pub filter: String,
    pub order: Order,
    /// The table that is turned to a later page, and that page, from 0.
    pub turned: (String, usize),
    pub is_live: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Order {
    #[default]
    Rate,
    Failures,
    Latency,
    Name,
}

impl Order {
    const ALL: [Self; 4] = [Self::Rate, Self::Failures, Self::Latency, Self::Name];

    pub fn word(self) -> &'static str {
        ["rate", "failures", "latency", "name"][self as usize]
    }
}

impl View {
    pub fn parse(query: &str) -> Self {
        let mut view = Self::default();
        for (key, value) in ::url::form_urlencoded::parse(query.as_bytes()) {
            match &*key {
                "q" => view.filter = value.trim().to_lowercase(),
                "sort" => {
                    view.order =
                        Order::ALL.into_iter().find(|it| it.word() == value).unwrap_or_default()
                }
                "table" => view.turned.0 = value.into(),
                "page" => view.turned.1 = value.parse().unwrap_or_default(),
                "live" => view.is_live = true,
                _ => {}
            }
        }
        view
    }

    pub fn shows(&self, name: &str) -> bool {
        self.filter.is_empty() || name.to_lowercase().contains(&self.filter)
    }

    /// The address of this view, ready for an attribute.
    pub fn link(&self) -> String {
        let (table, page) = &self.turned;
        let mut link = format!("?q={}&sort={}", url::encode(&self.filter), self.order.word());
        if *page > 0 {
            link += &format!("&table={}&page={page}", url::encode(table));
        }
        escape(&(link + if self.is_live { "&live" } else { "" }))
    }

    /// A table with its heading, showing one page of the rows. An empty one is left out.
    pub fn table<T>(
        &self,
        title: &str,
        head: &str,
        rows: &[T],
        show: impl Fn(&T) -> String,
    ) -> String {
        let Some(last) = rows.len().checked_sub(1).map(|index| index / ROWS) else {
            return String::new();
        };
        let page = if self.turned.0 == title { self.turned.1.min(last) } else { 0 };
        let shown = page * ROWS..rows.len().min((page + 1) * ROWS);
        let turn = |to: Option<usize>, word: &str| {
            let view = to
                .filter(|to| *to <= last)
                .map(|to| Self { turned: (title.into(), to), ..self.clone() });
            view.map(|it| format!(r#" <a href="{}#{title}">{word}</a>"#, it.link()))
                .unwrap_or_default()
        };
        let extent = match last {
            0 => rows.len().to_string(),
            _ => format!("{}–{} of {}", shown.start + 1, shown.end, rows.len()),
        };
        format!(
            r#"<section id="{title}"><h2>{title} <small>{extent}{}{}</small></h2><div class="card"><table><thead><tr>{head}</tr></thead><tbody>{}</tbody></table></div></section>"#,
            turn(page.checked_sub(1), "Previous"),
            turn(Some(page + 1), "Next"),
            rows[shown].iter().map(|row| format!("<tr>{}</tr>\n", show(row))).collect::<String>(),
        )
    }
}
