//! `rtugate import-mbusd`, judged by the settings that `rtugate check` finds in its output.

mod command_line;

use std::fs;

use crate::harness::{Finish, Run, rtugate};

/// Runs in a folder that has one file.
fn run(arguments: &[&str], name: &str, contents: &[u8]) -> Run {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(name), contents).unwrap();
    rtugate().current_dir(&folder).args(arguments).finish()
}

fn run_on(arguments: &[&str], name: &str, contents: &[u8]) -> Run {
    run(&[arguments, &[name]].concat(), name, contents)
}

struct Imported {
    text: String,
    warnings: String,
    effective: String,
}

impl Imported {
    #[track_caller]
    fn has(&self, settings: &[&str]) -> &Self {
        for setting in settings {
            assert!(self.effective.lines().any(|l| l == *setting), "{setting}\n{}", self.effective);
        }
        self
    }

    #[track_caller]
    fn warns(&self, words: &str) -> &Self {
        assert!(self.warnings.contains(words), "{}", self.warnings);
        self
    }
}

fn import_as(name: &str, contents: &[u8]) -> Imported {
    checked(run_on(&["import-mbusd"], name, contents))
}

#[track_caller]
fn checked(imported: Run) -> Imported {
    let imported = imported.exits(0);
    let checked = run_on(&["check", "--config"], "rtugate.toml", imported.out.as_bytes()).exits(0);
    Imported { text: imported.out, warnings: imported.err, effective: checked.out }
}

fn import(contents: &str) -> Imported {
    import_as("mbusd.conf", contents.as_bytes())
}

const EVERY_KEY: &str = "# The boiler room, 20 °C
device = /dev/ttyUSB1
speed=38400
  mode = 8e1
enable_rs485 = no
trx_control = RTS_0
trx_sysfile =

address = ::1
port = 1502
maxconn = 8
timeout = 0
retries = 2
pause = 20
wait = 1200
replyonbroadcast = Yes
loglevel = 1
logfile = /var/log/boiler.log
";

#[test]
fn every_key_is_carried_over() {
    let imported = import(EVERY_KEY);
    imported.has(&[
        r#"device = "/dev/ttyUSB1""#,
        "baud = 38400",
        r#"mode = "8E1""#,
        r#"direction = "rts""#,
        r#"direction_polarity = "inverted""#,
        r#"delay_before_send = "911us""#,
        r#"address = "[::1]:1502""#,
        r#"address = "[::1]:9502""#,
        "max_clients = 8",
        r#"idle_timeout = "off""#,
        "retries = 2",
        r#"gap = "20ms""#,
        r#"timeout = "1s 200ms""#,
        r#"broadcast = "acknowledge""#,
        r#"level = "warn""#,
    ]);
    assert!(imported.text.contains("/var/log/boiler.log"));
    assert_eq!(imported.warnings, "");
}

#[test]
fn what_the_file_leaves_out_has_the_default_of_mbusd() {
    import("").warns("sets nothing").warns("names no device").has(&[
        r#"device = "/dev/ttyS0""#,
        "baud = 19200",
        r#"direction = "auto""#,
        r#"address = "0.0.0.0:502""#,
        "max_clients = 32",
        r#"idle_timeout = "1m""#,
        "retries = 3",
        "retry_silence = true",
        r#"gap = "100ms""#,
        r#"timeout = "500ms""#,
        r#"broadcast = "silent""#,
        r#"bit_offsets = "0-65535""#,
    ]);
}

#[test]
fn writes_are_not_retried_and_a_comment_says_so() {
    let imported = import("retries = 5");
    imported.has(&["retries = 5", "retry_writes = false"]);
    assert!(imported.text.contains("# Writes are not retried"));
}

#[test]
fn values_are_read_as_mbusd_reads_them_and_surprises_are_named() {
    import("port = 0502\nwait = 2s\npause = 0x10 # hex\nenable_rs485 = true\ntimeout = never")
        .has(&[r#"address = "0.0.0.0:322""#, r#"timeout = "2ms""#, r#"gap = "16ms""#])
        .has(&[r#"direction = "auto""#, r#"idle_timeout = "off""#])
        .warns("`port = 0502` (line 1) as 322")
        .warns("`wait = 2s` (line 2) as 2")
        .warns("`enable_rs485 = true` (line 4) as no")
        .warns("`timeout = never` (line 5) as 0");
}

#[test]
fn the_last_line_for_a_key_wins() {
    let imported = import("device = /dev/ttyS1\nwait = 2s\nwait = 300 # ms");
    assert_eq!(imported.has(&[r#"timeout = "300ms""#]).warnings, "");
}

#[test]
fn a_sysfs_pin_becomes_a_gpio_line_only_where_its_number_is_certain() {
    let sysfs = |level, number| {
        import(&format!(
            "trx_control=sysfs_{level}\ntrx_sysfile=/sys/class/gpio/gpio{number}/value"
        ))
    };
    sysfs(1, 17)
        .has(&[r#"direction = "gpio""#, r#"gpio_line = "GPIO17""#])
        .has(&[r#"direction_polarity = "normal""#])
        .warns("Unexport");
    sysfs(0, 516).has(&[r#"gpio_line = "GPIO4""#, r#"direction_polarity = "inverted""#]);
    sysfs(1, 588).has(&[r#"gpio_line = "CHANGE-ME""#]).warns("gpioinfo");
    import("trx_control = sysfs_1").has(&[r#"direction = "auto""#]).warns("trx_sysfile");
}

#[test]
fn rs485_mode_becomes_the_kernel_direction() {
    import("enable_rs485 = y").has(&[r#"direction = "kernel""#]);
    import("enable_rs485 = y\ntrx_control = rts_0")
        .has(&[r#"direction = "kernel""#, r#"direction_polarity = "inverted""#])
        .warns("both switch RTS");
}

#[test]
fn the_device_follows_the_file_name_as_under_the_service_template() {
    import_as("mbusd-ttyUSB0.conf", b"device = /dev/ttyS0")
        .has(&[r#"device = "/dev/ttyUSB0""#])
        .warns("mbusd@.service");
    import_as("mbusd-boiler.conf", b"device = /dev/ttyS1").has(&[r#"device = "/dev/ttyS1""#]);
}

#[test]
fn extremes_still_give_a_valid_configuration() {
    import("port = 9502\nspeed = 50\ntrx_control = rts\ndevice = /dev/a\"b\\c\nlogfile = a\x7Fb")
        .has(&[r#"address = "0.0.0.0:9503""#, r#"delay_before_send = "100ms""#])
        .has(&[r#"device = "/dev/a\"b\\c""#]);
}

#[test]
fn a_file_saved_on_windows_reads_like_a_clean_one() {
    let windows = format!("\u{FEFF}{}", EVERY_KEY.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.as_bytes(), &utf16] {
        assert_eq!(import_as("mbusd.conf", bytes).text, import(EVERY_KEY).text);
    }
}

#[test]
fn what_mbusd_could_not_run_with_is_refused_with_its_line() {
    for (line, words) in [
        ("baud = 9600", "no key `baud`"),
        ("[bus.main]", "key = value"),
        ("speed = 115,200", "a whole number"),
        ("speed = 99999999999999999999", "a whole number"),
        ("mode = 7e1", "8n1"),
        ("retries = 16", "0 to 15"),
        ("address = localhost", "an IP address"),
        ("trx_control = gpio", "sysfs_0"),
        ("device = /dev/ttyS0 # the HAT", "comments on their own lines"),
    ] {
        let output = run_on(&["import-mbusd"], "mbusd.conf", format!("#\n{line}").as_bytes());
        assert_eq!(output.exits(2).says("mbusd.conf:2: ").says(words).out, "");
    }
}
