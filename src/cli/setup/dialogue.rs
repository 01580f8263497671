//! Questions on the terminal. With `--yes`, each gets its suggested answer.

use std::io::{self, IsTerminal, Write};

use crate::cli::Failure;
use crate::cli::output::tell;

pub struct Dialogue {
    takes_suggestions: bool,
}

impl Dialogue {
    pub fn new(takes_suggestions: bool) -> Result<Self, Failure> {
        if takes_suggestions || io::stdin().is_terminal() && io::stderr().is_terminal() {
            return Ok(Self { takes_suggestions });
        }
        let message =
            "setup asks questions, and there is no terminal. Add --yes to take its suggestions";
        Err(Failure::Usage(message.to_owned()))
    }

    pub fn confirm(&self, question: &str, suggestion: bool) -> Result<bool, Failure> {
        let prompt = format!("{question} {}", if suggestion { "[Y/n]" } else { "[y/N]" });
        loop {
            match self.ask(&prompt, if suggestion { "yes" } else { "no" })?.to_lowercase().as_str()
            {
                "y" | "yes" => return Ok(true),
                "n" | "no" => return Ok(false),
                _ => tell("Type y or n."),
            }
        }
    }

    /// One of `ports` by its number, or a device that is typed out. The first is the suggestion.
    pub fn choose_port(&self, ports: &[String]) -> Result<String, Failure> {
        tell("These serial ports may lead to the line:");
        (1..).zip(ports).for_each(|(number, port)| tell(format_args!("  {number}  {port}")));
        loop {
            let answer = self.ask("Which one? [1]", "1")?;
            if answer.contains('/') {
                return Ok(answer);
            }
            match answer.parse::<usize>().ok().and_then(|it| ports.get(it.checked_sub(1)?)) {
                Some(port) => return Ok(port.clone()),
                None => tell("Type a number from the list, a path, or tcp://HOST:PORT."),
            }
        }
    }

    fn ask(&self, prompt: &str, suggestion: &str) -> Result<String, Failure> {
        if self.takes_suggestions {
            tell(format_args!("{prompt} {suggestion}"));
            return Ok(suggestion.to_owned());
        }
        // Keys that were pressed during a search answer nothing.
        let _ = rustix::termios::tcflush(io::stdin(), rustix::termios::QueueSelector::IFlush);
        let _ = write!(io::stderr(), "{prompt} ");
        let mut line = String::new();
        match io::stdin().read_line(&mut line) {
            Ok(0) => Err(Failure::Runtime("the input ended before an answer".to_owned())),
            Ok(_) if line.trim().is_empty() => Ok(suggestion.to_owned()),
            Ok(_) => Ok(line.trim().to_owned()),
            Err(error) => Err(Failure::Runtime(format!("cannot read the answer: {error}"))),
        }
    }
}
