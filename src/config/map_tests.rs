use super::*;
use crate::testing::config;

const SITE: &str = "[bus.main]\ndevice = \"/dev/x\"\n[listener.a]\n[listener.b]\naddress = \"0.0.0.0:1\"\n\
                    [slave.s]\nunit = 1\n[slave.all]\nunit = 2\naddress = 0\nlisteners = [\"b\"]\n\
                    [map.first]\nunit = [8, 9]\ntable = \"coil\"\noffsets = \"4-7\"\nslave = \"s\"\nlisteners = [\"a\"]\n";

/// The site with one more map, which is sound until `changes` apply.
fn with_map(changes: &[(&str, &str)]) -> Result<Config, Error> {
    let text =
        format!("{SITE}[map.m]\nunit = 9\ntable = \"coil\"\noffsets = \"0-3\"\nslave = \"s\"");
    let flag = |(key, value): &(&str, &str)| Override::new("flag", &format!("map.m.{key}"), value);
    parse(&text, Path::new("site.toml"), &Vec::from_iter(changes.iter().map(flag)))
}

#[test]
fn a_mistake_in_a_map_names_its_cure() {
    for (changes, cure) in [
        (&[("offsets", "0-4")][..], "map `first` has coil 4 of unit 9 too"),
        (&[("offsets", "7-20"), ("unit", "3-8")], "map `first` has coil 7 of unit 8 too"),
        (&[("offsets", "0-1, 3")], "one range"),
        (&[("unit", "1")], "slave `s` has unit 1 too"),
        (&[("unit", "2"), ("listeners", "b")], "slave `all` has unit 2 too"),
        (&[("unit", "256")], "end at 255"),
        (&[("slave", "t")], "there is no slave `t`"),
        (&[("slave", "all")], "broadcast"),
        (&[("listeners", "c")], "there is no listener `c`"),
        (&[("table", "bits")], "one of \"coil\""),
        (&[("table", "input"), ("slave_table", "coil")], "cannot be made of bits"),
        (&[("slave_offset", "4093")], "bits 4093-4096 of slave `s`"),
        (&[("table", "input"), ("slave_offset", "65533")], "runs past"),
    ] {
        let error = with_map(changes).unwrap_err().to_string();
        assert!(error.contains(cure), "{changes:?}: {error}");
    }
}

#[test]
fn maps_that_differ_in_unit_table_or_listener_do_not_overlap_and_read_back() {
    for change in [("unit", "10"), ("table", "discrete"), ("listeners", "b")] {
        let first = with_map(&[("offsets", "4-7"), change]).unwrap();
        assert_eq!(parse_bytes(first.effective.as_bytes()).unwrap().maps, first.maps);
    }
    with_map(&[("slave_table", "input"), ("slave_offset", "65535")]).unwrap();
}

#[test]
fn a_map_that_names_its_listener_takes_any_unit_there() {
    let config = with_map(&[("unit", "0-255"), ("listeners", "a")]).unwrap();
    assert!(config.warnings.is_empty(), "{:?}", config.warnings);
    let sets =
        "[slave.s]\nunit = 1\n[map.m]\nunit = 9\ntable = \"coil\"\noffsets = 0\nslave = \"s\"";
    assert!(self::config(&format!("{sets}\nlisteners = [\"main\"]")).maps[0].holds_for("main", 9));
}

#[test]
fn a_slave_with_a_mistake_is_not_called_missing() {
    for keys in ["", "unit = 256", "unit = 1\nbus = \"other\""] {
        let text = format!(
            "[bus.main]\ndevice = \"/dev/x\"\n[slave.s]\n{keys}\n\
             [map.m]\nunit = 9\ntable = \"coil\"\noffsets = 0\nslave = \"s\""
        );
        let error = parse_bytes(text.as_bytes()).unwrap_err().to_string();
        assert_eq!(error.lines().count(), 1, "{error}");
    }
}
