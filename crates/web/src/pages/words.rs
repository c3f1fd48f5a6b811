//! Numbers and times as people say them.

use std::time::Duration;

use leastwise_base::{DAY, HOUR, MINUTE};

pub fn count(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// To the nearest minute, hour or day; `None` under a minute.
pub fn span(span: Duration) -> Option<String> {
    let units = [
        (DAY, "day", 23 * HOUR + 30 * MINUTE),
        (HOUR, "hour", 59 * MINUTE),
        (MINUTE, "minute", MINUTE),
    ];
    let (unit, noun, _) = units.into_iter().find(|(_, _, from)| span >= *from)?;
    Some(count((span + unit / 2).as_secs() / unit.as_secs(), noun))
}

pub fn ago(elapsed: Duration) -> String {
    span(elapsed).map_or("just now".to_owned(), |span| format!("{span} ago"))
}

pub fn ahead(remaining: Duration) -> String {
    span(remaining).map_or("within a minute".to_owned(), |span| format!("in {span}"))
}
