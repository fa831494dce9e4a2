//! Shows progress on standard error: a bar on a terminal, and plain lines otherwise.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::output::note;

const LINE_INTERVAL: Duration = Duration::from_secs(5);
const TEMPLATE: &str = "{prefix} [{bar:30}] {wide_msg}";

pub struct Progress {
    bar: ProgressBar,
    /// What the last plain line was about, and when it was written.
    last_line: Option<(String, Instant)>,
}

impl Progress {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template(TEMPLATE).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self { bar: ProgressBar::no_length().with_style(style.progress_chars("=> ")), last_line: None }
    }

    pub fn show(&mut self, what: &str, done: u64, total: u64, detail: String) {
        if !self.bar.is_hidden() {
            self.bar.set_prefix(what.to_owned());
            self.bar.set_message(detail);
            self.bar.set_length(total.max(1));
            self.bar.set_position(done);
        } else if self.last_line.as_ref().is_none_or(|(last, at)| last != what || at.elapsed() >= LINE_INTERVAL) {
            note(format_args!("{what}: {detail}"));
            self.last_line = Some((what.to_owned(), Instant::now()));
        }
    }

    /// Lets `print` write to the terminal without running into the bar.
    pub fn aside<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bar.suspend(print)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
