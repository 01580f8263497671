//! Finds the lines that start mbusd in a whole systemd unit, compose file or shell script.

use super::pasted;

/// The command line, or `None` if `text` is none of these.
pub fn command_line(text: &str) -> Option<Result<String, &'static str>> {
    let is_content = |line: &&str| !line.trim_start().starts_with(['#', ';']);
    let lines: Vec<&str> = text.lines().filter(is_content).map(str::trim_end).collect();
    if lines.iter().any(|line| line.trim_start() == "[Service]" || exec_start(line).is_some()) {
        return Some(of_unit(&lines));
    }
    let lines: Vec<&str> = lines.into_iter().filter(|line| !line.is_empty()).collect();
    match entries(&lines).into_iter().find(|entry| key(entry) == "services") {
        Some(services) => Some(of_compose(&services[1..])),
        None => of_script(&lines),
    }
}

/// Joins each line that ends in a backslash to the next.
fn unfolded(lines: &[&str]) -> String {
    lines.join("\n").replace("\\\n", " ")
}

fn of_script(lines: &[&str]) -> Option<Result<String, &'static str>> {
    let joined = unfolded(lines);
    match joined.lines().filter(|line| pasted::starts_mbusd(line)).collect::<Vec<_>>()[..] {
        [] => None,
        [line] => Some(Ok(line.to_owned())),
        _ => Some(Err("the file starts mbusd more than once")),
    }
}

fn exec_start(line: &str) -> Option<&str> {
    let (key, value) = line.split_once('=')?;
    (key.trim() == "ExecStart").then(|| value.trim())
}

fn of_unit(lines: &[&str]) -> Result<String, &'static str> {
    let joined = unfolded(lines);
    let commands: Vec<&str> = joined.lines().filter_map(exec_start).collect();
    // An empty one cancels those before it, as in an override.
    match commands.rsplit(|command| command.is_empty()).next().unwrap_or_default() {
        [command] if command.contains("mbusd") => Ok(format!("ExecStart={command}")),
        [] | [_] => Err("the unit has no ExecStart with mbusd"),
        _ => Err("the unit has more than one ExecStart"),
    }
}

fn of_compose(services: &[&str]) -> Result<String, &'static str> {
    if services.iter().any(|line| line.trim_start_matches(' ').starts_with('\t')) {
        return Err("a line is indented with a tab, which a compose file must not have");
    }
    let mut services = entries(services);
    services.retain(|service| {
        let names_mbusd = |name| setting(service, name).is_some_and(|text| text.contains("mbusd"));
        match setting(service, "image") {
            Some(_) => ["image", "entrypoint", "command"].into_iter().any(names_mbusd),
            None => service.iter().any(|line| line.contains("mbusd")),
        }
    });
    let service = match services[..] {
        [service] => service,
        [] => return Err("no service of this compose file names mbusd"),
        _ => return Err("more than one service of this compose file names mbusd"),
    };
    match (setting(service, "entrypoint"), setting(service, "command")) {
        (None, None) => {
            Err("the service has no `command`, so its settings are in the file that it mounts")
        }
        (Some(line), None) | (None, Some(line)) => Ok(format!("command: {line}")),
        (Some(program), Some(line)) if !pasted::has_flags(&program.replace("\n- ", " ")) => {
            Ok(format!("command: {line}"))
        }
        _ => Err("the service has flags in both `entrypoint` and `command`"),
    }
}

/// The value of one key of a service, without its indentation.
fn setting(service: &[&str], name: &str) -> Option<String> {
    let entry = entries(&service[1..]).into_iter().find(|entry| key(entry) == name)?;
    let lines: Vec<&str> = entry.iter().map(|line| line.trim_start()).collect();
    Some(lines.join("\n").split_once(':')?.1.to_owned())
}

/// Cuts the lines of a YAML mapping before each of its keys.
fn entries<'a, 'b>(lines: &'a [&'b str]) -> Vec<&'a [&'b str]> {
    let indent = |line: &str| line.len() - line.trim_start().len();
    let depth = lines.first().map_or(0, |line| indent(line));
    // A list may stand as far left as its key.
    let continues = |line: &str| indent(line) > depth || line.trim_start().starts_with(['-', ']']);
    lines.chunk_by(|_, line| continues(line)).collect()
}

fn key<'a>(entry: &[&'a str]) -> &'a str {
    entry[0].split(':').next().unwrap_or_default().trim().trim_matches(['"', '\''])
}
