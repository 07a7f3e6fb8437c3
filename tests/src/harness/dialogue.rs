//! A program that a test talks to in lines.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

/// A child process that reads lines from the test and prints lines to it. It is killed when it is
/// dropped.
pub struct Dialogue {
    child: Child,
    lines: Receiver<String>,
}

impl Dialogue {
    pub fn start(command: &mut Command) -> Self {
        let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = started.unwrap_or_else(|error| {
            panic!("cannot start {:?}: {error}; run `make languages`", command.get_program())
        });
        let (output, (sender, lines)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { child, lines }
    }

    pub fn say(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    /// Waits for the next line that the program prints.
    #[track_caller]
    pub fn hear(&mut self) -> String {
        self.lines.recv_timeout(super::PATIENCE).expect("the program printed no further line")
    }
}

impl Drop for Dialogue {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}
