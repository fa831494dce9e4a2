//! Writing to the terminal or a pipe: results to standard output, remarks to standard error.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use anstream::adapter::strip_str;
use anstyle::{AnsiColor, Style};
use serde::Serialize;

use crate::error::{Error, Result};

pub const GOOD: Style = AnsiColor::Green.on_default();
pub const WARY: Style = AnsiColor::Yellow.on_default().bold();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const STRONG: Style = Style::new().bold();

#[derive(PartialEq)]
pub enum Printed {
    Delivered,
    /// Nobody reads any more, which is no error.
    PipeClosed,
}

/// Drops the colours unless standard output is a terminal.
pub fn print(text: &str) -> Result<Printed> {
    let mut out = anstream::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Ok(()) => Ok(Printed::Delivered),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(Printed::PipeClosed),
        Err(error) => Err(Error::from(error).context("cannot write to standard output")),
    }
}

pub fn json(value: &impl Serialize, one_line: bool) -> Result<String> {
    let text = if one_line { serde_json::to_string(value) } else { serde_json::to_string_pretty(value) };
    Ok(text.map_err(std::io::Error::from)? + "\n")
}

pub fn note(text: impl Display) {
    // There is nowhere left to report that this failed.
    let _ = std::io::stderr().write_all(format!("pbfs: {text}\n").as_bytes());
}

pub fn paint(style: Style, text: impl Display) -> String {
    format!("{style}{text}{style:#}")
}

/// The word that JSON has for a state.
pub fn word(state: impl Serialize) -> String {
    serde_json::to_value(state).ok().and_then(|value| value.as_str().map(str::to_owned)).unwrap_or_default()
}

pub fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

pub fn percent(part: u64, whole: u64) -> u64 {
    (u128::from(part) * 100).checked_div(whole.into()).map_or(0, |percent| percent.min(100) as u64)
}

/// Its two largest units, as in `3h 12m`.
pub fn duration(seconds: u64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

/// Columns under their headings. A heading that starts with `>` aligns its column to the right.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let width = |cell: &str| strip_str(cell).map(|text| text.chars().count()).sum::<usize>();
    let head = headings.map(|heading| paint(STRONG, heading.trim_start_matches('>')));
    let rows: Vec<_> = [head].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| width(&row[column])).max().unwrap_or(0));
    let pad = |column: usize, cell: &str| {
        let gap = " ".repeat(widths[column] - width(cell));
        if headings[column].starts_with('>') { format!("  {gap}{cell}") } else { format!("  {cell}{gap}") }
    };
    let line = |row: &[String; N]| row.iter().enumerate().map(|(column, cell)| pad(column, cell)).collect::<String>();
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}
