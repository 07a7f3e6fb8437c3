//! This module prints the results of subcommands, as text for people or as JSON for scripts.

use std::io::Write;

use indicatif::{ProgressBar, ProgressStyle};
use itertools::Itertools;
use serde::Serialize;

use crate::flush::stuck::StuckCounter;

// The `--json` flag, which chooses between text and JSON output.
#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Format {
    pub fn is_json(self) -> bool {
        self.json
    }

    pub fn print<T: Serialize>(self, result: &T, as_text: impl FnOnce(&T) -> String) {
        match self.json.then(|| serde_json::to_string_pretty(result)) {
            Some(Ok(json)) => print(&json),
            _ => print(&as_text(result)),
        }
    }
}

/// Prints a line to standard output. Unlike `println!`, this does not panic if the output is piped
/// to a program that has stopped reading, such as `head`.
pub fn print(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<[String; N]> = std::iter::once(header.map(String::from)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).join("  ")
    };
    rows.iter().map(|row| line(row).trim_end().to_owned()).join("\n")
}

/// Formats a table of stuck counters (those whose last flush attempts failed or hung). Returns
/// `None` if there are none.
pub fn stuck_table(counters: &[StuckCounter]) -> Option<String> {
    let rows = counters.iter().map(|StuckCounter { key, amount, age_ms, cause, .. }| {
        let amount = amount.map_or("?".to_owned(), |amount| format!("{amount:+}"));
        [key.clone(), amount, seconds(*age_ms), cause.clone()]
    });
    (!counters.is_empty()).then(|| table(["STUCK COUNTER", "AMOUNT", "AGE", "CAUSE"], rows))
}

pub fn seconds(ms: u64) -> String {
    format!("{:.1}s", ms as f64 / 1000.0)
}

/// Returns a progress bar, which is drawn only on a terminal.
pub fn progress_bar(length: u64, unit: &str) -> ProgressBar {
    let template = format!("{{bar:40}} {{human_pos}}/{{human_len}} {unit}, {{elapsed}}");
    let style =
        ProgressStyle::with_template(&template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length).with_style(style)
}
