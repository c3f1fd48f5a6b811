//! Writing to the terminal. A closed pipe, as after `| head`, is no error.

use std::fmt::Display;
use std::io::Write;

pub fn say(text: impl Display) {
    _ = writeln!(std::io::stdout(), "{text}");
}

pub fn complain(text: impl Display) {
    _ = writeln!(std::io::stderr(), "{text}");
}

pub fn table<const N: usize>(heading: [&str; N], rows: &[[String; N]]) {
    let heading = heading.map(str::to_owned);
    let rows = || [&heading].into_iter().chain(rows);
    let width = |column: usize| rows().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    for row in rows() {
        let line: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        say(line.trim_end());
    }
}
