//! mbusd's flags, and the lines that people keep them in.

use super::{EVERY_KEY, Imported, checked, import, run};
use crate::harness::Run;

const FILE: &str = "mbusd-ttyS3.conf";

fn attempt(arguments: &[&str]) -> Run {
    let file = b"device = /dev/ttyS1\nspeed = 4800\nport = 1502\nwait = 2s";
    run(&[&["import-mbusd"], arguments].concat(), FILE, file)
}

/// As the shell passes a line that has no quotes around it.
#[track_caller]
fn typed(line: &str) -> Imported {
    checked(attempt(&line.split(' ').collect::<Vec<_>>()))
}

#[track_caller]
fn quoted(line: &str) -> Imported {
    checked(attempt(&[line]))
}

#[test]
fn each_flag_does_what_its_key_does() {
    let every = typed(
        "-d -p /dev/ttyUSB1 -s 38400 -m 8e1 -r -A ::1 -P 1502 -C 8 -T 0 -N 2 -R 20 -W 1200 -b -v 1 \
         -L /var/log/boiler.log",
    );
    assert_eq!((every.effective, &*every.warnings), (import(EVERY_KEY).effective, ""));
    let pin = "/sys/class/gpio/gpio17/value";
    for (flags, keys) in [
        ("-d".to_owned(), String::new()),
        ("-t".to_owned(), "trx_control = rts_1".to_owned()),
        ("-S".to_owned(), "enable_rs485 = y".to_owned()),
        (format!("-y {pin}"), format!("trx_control = sysfs_1\ntrx_sysfile = {pin}")),
        (format!("-Y {pin}"), format!("trx_control = sysfs_0\ntrx_sysfile = {pin}")),
    ] {
        assert_eq!(typed(&flags).effective, import(&keys).effective, "{flags}");
    }
}

#[test]
fn flags_are_read_as_mbusd_reads_them() {
    typed("-dbv1 -L- -pttyUSB0 -s09600 -P 0502 -t -r")
        .has(&[r#"broadcast = "acknowledge""#, r#"level = "warn""#, r#"device = "/dev/ttyUSB0""#])
        .has(&["baud = 9600", r#"address = "0.0.0.0:322""#, r#"direction_polarity = "inverted""#])
        .warns("`-P 0502` as 322");
}

#[test]
fn the_file_overrides_the_flags_before_it_and_not_those_after() {
    let imported = typed(&format!("-s 9600 -P 1502 -N 1 -c {FILE} -W 300"));
    imported
        .has(&["baud = 4800", "retries = 1", r#"timeout = "300ms""#, r#"device = "/dev/ttyS1""#])
        .warns("`-s 9600` comes before `-c`, so mbusd takes `speed = 4800` (line 2)");
    assert_eq!(imported.warnings.lines().count(), 1, "{}", imported.warnings);
}

#[test]
fn flags_after_a_file_go_over_it() {
    let wanted = ["baud = 9600", r#"device = "/dev/ttyS2""#, r#"address = "0.0.0.0:1502""#];
    typed(&format!("{FILE} -s 9600 -p ttyS2")).has(&wanted);
    checked(attempt(&[FILE, "command: -s 9600 -p ttyS2"])).has(&wanted);
    let named_as_the_program = run(&["import-mbusd", "mbusd", "-d"], "mbusd", b"speed = 1200");
    checked(named_as_the_program).has(&["baud = 1200"]);
}

#[test]
fn whole_lines_give_what_their_flags_give() {
    let flags = "-d -L - -p /dev/ttyUSB0 -s 9600";
    let wanted = typed(flags);
    for line in [
        flags.to_owned(),
        format!("mbusd {flags}"),
        format!("sudo /usr/local/bin/mbusd {flags} > /dev/null 2>&1 &"),
        format!("mbusd {flags}; sleep 1"),
        format!("412 mbusd {flags}"),
        format!("@reboot ./mbusd {flags}"),
        format!("ExecStart=/usr/bin/mbusd {flags}"),
        format!("ExecStart=-/usr/bin/mbusd {flags}"),
        format!("Process: 497 ExecStart=/usr/bin/mbusd {flags} (code=exited, status=5)"),
        format!("\u{2514}\u{2500}2807 /usr/bin/mbusd {flags}"),
        format!("mbusd {}", flags.replace('-', "\u{2013}")),
    ] {
        assert_eq!(typed(&line).text, wanted.text, "{line}");
        assert_eq!(quoted(&line).text, wanted.text, "{line}");
    }
    for line in [
        "ExecStart=/usr/bin/mbusd -d -L - \\\r\n\t-p \"/dev/ttyUSB0\" \\\n  -s 9600\n",
        "ExecStart=/bin/sh -c 'sleep 5; exec mbusd -d -L - -p /dev/ttyUSB0 -s 9600'",
        "mbusd -d -L - -p /dev/ttyUSB0 -s 9600 # the boiler",
    ] {
        assert_eq!(quoted(line).text, wanted.text, "{line}");
    }
    let shell = attempt(&["/bin/sh", "-c", &format!("mbusd {flags}")]);
    assert_eq!(checked(shell).text, wanted.text);
}

#[test]
fn a_line_from_a_container_comes_with_a_warning() {
    let wanted = typed("-p /dev/ttyUSB0 -s 9600").effective;
    for line in [
        "command: -d -L - -p /dev/ttyUSB0 -s 9600",
        "    command: \"-p /dev/ttyUSB0 -s 9600\"",
        "command: >\n  -p /dev/ttyUSB0\n  -s 9600",
        "command:\n  - -L\n  - \"-\"\n  - -p\n  - /dev/ttyUSB0\n  - \"-s\"\n  - '9600'",
        r#"command: ["-L", "-", "-p", "/dev/ttyUSB0", "-s", "9600"]"#,
        r#"entrypoint: ["/usr/bin/mbusd","-p","/dev/ttyUSB0","-s","9600"]"#,
        r#"CMD ["sh", "-c", "exec mbusd -d -p /dev/ttyUSB0 -s 9600"]"#,
        "docker run -d --name mbusd -p 1502:502 3cky/mbusd:latest -p /dev/ttyUSB0 -s 9600",
    ] {
        assert_eq!(quoted(line).warns("inside the container").effective, wanted, "{line}");
    }
    assert_eq!(typed("command: [-p, /dev/ttyUSB0, -s, 9600]").effective, wanted);
    quoted("docker run -d --name=mbusd -v /dev:/dev 3cky/mbusd").warns("no flag");
}

#[test]
fn a_line_that_cannot_be_imported_is_refused_with_the_cause() {
    for (line, words) in [
        ("mbusd -d -x", "no flag `-x`"),
        ("mbusd --port 502", "no flag `--port`"),
        ("mbusd -d -p", "`-p` needs a value"),
        ("mbusd -p -s 9600", "`9600` belongs to no flag"),
        ("mbusd -s 0x2580", "-s 0x2580: `speed` cannot be"),
        ("mbusd -N 16", "-N 16: `retries` cannot be"),
        ("mbusd -p ${PORT}", "`${PORT}` has a variable"),
        ("mbusd -d $OPTIONS", "`$OPTIONS` has a variable"),
        ("mbusd -c /etc/mbusd/mbusd-%i.conf", "what follows the @"),
        ("mbusd -c absent.conf", "absent.conf: cannot read"),
        ("my absent file", "my absent file: cannot read"),
        ("mbusd -p '/dev/ttyS0", "quote is not closed"),
        (r#"command: ["-d", "-t","#, "no closing ]"),
        ("ser2net -d", "has no `mbusd`"),
        ("mbusd -P 502 & mbusd -P 503", "more than once"),
        ("mbusd -P 502; mbusd -P 503", "more than once"),
    ] {
        let output = attempt(&[line]);
        assert_eq!(output.exits(2).says(words).out, "", "{line}");
    }
}

fn whole(text: &str) -> Run {
    run(&["import-mbusd", "file"], "file", text.as_bytes())
}

#[test]
fn a_whole_unit_gives_what_its_command_gives() {
    let wanted = typed("-d -p /dev/ttyUSB0 -s 9600").text;
    for unit in [
        "[Unit]\nDescription=mbusd -s 1200\n\n[Service]\n#ExecStart=mbusd -s 2400\n\
         ExecStartPre=/bin/sleep 5\nExecStart=/usr/bin/mbusd -d -p /dev/ttyUSB0 -s 9600\n",
        "[Service]\r\nExecStart = mbusd -d \\ \r\n; -s 2400 \\\r\n  -p ttyUSB0 -s 9600\r\nUser=pi",
        "[Service]\nExecStart=mbusd -N 1\nExecStart=\nExecStart=mbusd -d -p ttyUSB0 -s 9600",
    ] {
        assert_eq!(checked(whole(unit)).text, wanted, "{unit}");
    }
}

#[test]
fn a_whole_compose_file_gives_what_the_command_of_mbusds_service_gives() {
    let wanted = typed("-p /dev/ttyUSB0 -s 9600").effective;
    for command in [
        "command: -p /dev/ttyUSB0 -s 9600 # the boiler",
        "\"command\": >-\n      -p /dev/ttyUSB0\n      -s 9600",
        "command: >\n      -p /dev/ttyUSB0 -L\n      - -s 9600",
        "command: # the boiler\n      - -pttyUSB0\n      - -s9600",
        "command:\n    - -p\n    - /dev/ttyUSB0\n\n    # - -t\n    - -s\n    - '9600'",
        "command: [\n      \"-p\", \"ttyUSB0\",\n      \"-s\", \"9600\"\n    ]",
        "entrypoint:\n      - mbusd\n    command: -p ttyUSB0 -s 9600",
        "entrypoint: mbusd -p ttyUSB0 -s 9600",
    ] {
        let file = format!(
            "---\nservices:\n  hub:\n    image: hub\n    command: -s 1200\n    depends_on: [mbusd]\n  \
             line:\n    image: 3cky/mbusd\n    {command}\n    ports:\n      - 502:502\nvolumes:\n  data:\n"
        );
        assert_eq!(checked(whole(&file)).warns("inside the container").effective, wanted, "{file}");
    }
}

#[test]
fn a_whole_file_without_one_clear_command_is_refused_with_the_cause() {
    for (file, words) in [
        ("[Service]\nExecStart=/opt/start.sh", "no ExecStart with mbusd"),
        ("[Service]\nExecStart=mbusd -d\nExecStart=mbusd -t", "more than one ExecStart"),
        ("[Service]\nExecStart=mbusd -d -p /dev/%i", "what follows the @"),
        ("services:", "no service"),
        ("services:\n  a:\n\timage: mbusd", "with a tab"),
        ("services:\n a:\n  image: mbusd\n b:\n  image: mbusd", "more than one service"),
        ("services:\n a:\n  image: mbusd", "the file that it mounts"),
        ("services:\n a:\n  entrypoint: mbusd -t\n  command: -b", "in both"),
        ("#!/bin/sh\n$DAEMON -d", "just the line that starts mbusd"),
    ] {
        let output = whole(file);
        assert_eq!(output.exits(2).says(words).out, "", "{file}");
    }
}

#[test]
fn a_script_or_a_saved_line_gives_what_its_flags_give() {
    let wanted = typed("-d -p /dev/ttyUSB0 -s 4800").effective;
    for text in [
        "412 mbusd -d -p /dev/ttyUSB0 -s 4800\r\n",
        "#!/bin/sh\n# mbusd -s 9600\nsleep 5\n/usr/bin/mbusd -d \\\n  -p /dev/ttyUSB0 -s 4800 &\nexit 0\n",
    ] {
        let imported = checked(run(&["import-mbusd", "start"], "start", text.as_bytes()));
        assert_eq!(imported.effective, wanted, "{text}");
    }
    let twice = run(&["import-mbusd", "start"], "start", b"mbusd -p ttyS0\nmbusd -p ttyS1\n");
    twice.says("more than once");
}
