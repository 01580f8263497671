//! A command that runs to its end, and what it said.

use std::process::Command;

/// The binary, with no setting from the environment of whoever runs the tests.
pub fn rtugate() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rtugate"));
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("RTUGATE_") || name == "NOTIFY_SOCKET" {
            command.env_remove(name);
        }
    }
    command
}

pub fn run(arguments: &str) -> Run {
    rtugate().args(arguments.split_whitespace()).finish()
}

pub trait Finish {
    fn finish(&mut self) -> Run;
}

impl Finish for Command {
    fn finish(&mut self) -> Run {
        let output = self.output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Run { command: format!("{self:?}"), code: output.status.code(), out, err }
    }
}

pub struct Run {
    command: String,
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Run {
    /// Both kinds of output.
    pub fn text(&self) -> String {
        format!("{}{}", self.out, self.err)
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap()
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}", self.command, self.text());
        self
    }

    /// On standard error.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.err.contains(words), "no `{words}` from {}\n{}", self.command, self.err);
        self
    }

    /// In either kind of output.
    #[track_caller]
    pub fn shows(self, words: &str) -> Self {
        assert!(self.text().contains(words), "no `{words}` from {}\n{}", self.command, self.text());
        self
    }

    #[track_caller]
    pub fn omits(self, words: &str) -> Self {
        assert!(!self.text().contains(words), "`{words}` from {}\n{}", self.command, self.text());
        self
    }
}
