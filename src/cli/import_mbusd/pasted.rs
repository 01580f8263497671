//! Finds mbusd's own arguments in a line from a shell, a unit, a compose file or a Dockerfile.

use super::flags::{self, mistake};
use super::parse::{Mbusd, excerpt};
use crate::config::Error;

/// What the lines of a compose file or Dockerfile begin with.
const CONTAINER_LABELS: [&str; 4] = ["command:", "entrypoint:", "CMD", "ENTRYPOINT"];
/// What web pages and word processors make of a hyphen.
const DASHES: [char; 4] = ['\u{2011}', '\u{2013}', '\u{2014}', '\u{2212}'];

pub fn apply(
    arguments: impl Iterator<Item = impl AsRef<str>>,
    mbusd: &mut Mbusd,
) -> Result<(), Error> {
    let mut words = Vec::new();
    for argument in arguments {
        split(&plain(argument.as_ref()), &mut words).map_err(mistake)?;
    }
    let mut words: Vec<String> = words.into_iter().flat_map(part_semicolon).collect();
    let labelled = words.first().is_some_and(|word| CONTAINER_LABELS.contains(&&**word));
    if labelled || words.first().is_some_and(|word| word.starts_with('[')) {
        words = unlist(&words[usize::from(labelled)..]).map_err(mistake)?;
    }
    let in_container = labelled || words.iter().any(|word| word == "docker" || word == "podman");

    // `docker run --name mbusd -p 502:502 3cky/mbusd -p ttyS0` has the name twice. The program is
    // the first that only mbusd's flags follow.
    let bare = words.first().is_some_and(|word| word.starts_with('-') && !is_mbusd(word));
    let after_names = (0..words.len()).filter(|&at| is_mbusd(&words[at])).map(|at| at + 1);
    let mut problem = match words.first() {
        Some(word) => format!(
            "`{}` is not a file, and the line has no `mbusd`. Give mbusd's file, or the line that \
             starts mbusd",
            excerpt(word)
        ),
        None => "it is empty. Give mbusd's file, or the line that starts mbusd".to_owned(),
    };
    for start in bare.then_some(0).into_iter().chain(after_names) {
        let rest = &words[start..];
        let (own, tail) = rest.split_at(rest.iter().position(|w| ends(w)).unwrap_or(rest.len()));
        if tail.windows(2).any(|pair| is_mbusd(&pair[0]) && pair[1].starts_with('-')) {
            return Err(mistake("it starts mbusd more than once. Import each by itself"));
        }
        match flags::read(own) {
            Ok(flags) => return flags::apply(&flags, in_container, mbusd),
            Err(message) => problem = message,
        }
        if bare {
            break;
        }
    }
    Err(mistake(problem))
}

pub fn has_flags(text: &str) -> bool {
    let text = plain(text);
    text.starts_with('-') || is_line(&text)
}

/// Whether the program and a flag follow each other in `line`, which is no `key = value`.
pub fn starts_mbusd(line: &str) -> bool {
    let line = plain(line);
    let words: Vec<&str> = line.split_whitespace().collect();
    !words.iter().take(2).any(|word| word.contains('='))
        && words.windows(2).any(|pair| is_mbusd(pair[0]) && pair[1].starts_with('-'))
}

fn plain(text: &str) -> String {
    let text = text.replace(DASHES, "-").replace(['\u{201C}', '\u{201D}'], "\"");
    text.replace(['\u{A0}', '\t'], " ").replace('\r', "")
}

/// A path may have spaces too, but hardly one that a hyphen follows.
fn is_line(text: &str) -> bool {
    [" -", "\n-", "\"-", "'-", "[-"].iter().any(|flag| text.contains(flag))
        || text.starts_with('-') && text.contains(' ')
}

/// Splits a whole line in one argument, and the lines in that, as of `sh -c "mbusd -d"`.
fn split(text: &str, words: &mut Vec<String>) -> Result<(), String> {
    if !is_line(text) {
        words.push(text.to_owned());
        return Ok(());
    }
    let joined = text.replace("\\\n", " ");
    // In a list with one item to a line, each line begins with a hyphen that is no flag.
    let is_list = is_list(&joined);
    let items = (joined.lines())
        .map(|line| line.trim_start().strip_prefix("- ").filter(|_| is_list).unwrap_or(line));
    let parts = shlex::split(&items.collect::<Vec<_>>().join("\n"));
    for part in parts.ok_or("a quote is not closed, or the line ends in \\. Paste all of it")? {
        if part.len() < text.len() {
            split(&part, words)?;
        } else {
            words.push(part);
        }
    }
    Ok(())
}

/// Whether a lone hyphen comes first, after any key. In folded text, a later one is `-L`'s value.
fn is_list(text: &str) -> bool {
    let mut words = (text.lines())
        .flat_map(|line| line.split_whitespace().take_while(|word| !word.starts_with('#')));
    words.find(|word| !word.ends_with(':')) == Some("-")
}

/// A shell needs no space before the `;` that ends a command.
fn part_semicolon(word: String) -> Vec<String> {
    match word.strip_suffix(';') {
        Some(rest) if !rest.is_empty() => vec![rest.to_owned(), ";".to_owned()],
        _ => vec![word],
    }
}

/// The items of `[a, b]`, or the words after YAML's `>` or `|`, or else the words as they are.
fn unlist(words: &[String]) -> Result<Vec<String>, String> {
    match words.first().map(String::as_str) {
        Some(">" | ">-" | "|" | "|-") => Ok(words[1..].to_vec()),
        Some(first) if first.starts_with('[') => {
            if !words.last().is_some_and(|last| last.ends_with(']')) {
                return Err("the list has no closing ]. Paste all of it".to_owned());
            }
            let items = words.iter().flat_map(|word| word.split(['[', ',', ']']));
            Ok(items.filter(|item| !item.is_empty()).map(str::to_owned).collect())
        }
        _ => Ok(words.to_vec()),
    }
}

/// As in `mbusd`, `ExecStart=-/usr/bin/mbusd` and the image `3cky/mbusd:latest`.
fn is_mbusd(word: &str) -> bool {
    let word = word.strip_prefix("ExecStart=").unwrap_or(word);
    let name = word.rsplit(['/', '\u{2500}']).next().unwrap_or(word);
    name.split([':', '@']).next() == Some("mbusd")
}

/// Whether the shell's part of the line begins here, or what `systemctl status` adds.
fn ends(word: &str) -> bool {
    word.trim_start_matches(['1', '2']).starts_with(['&', '|', ';', '<', '>', '('])
}
