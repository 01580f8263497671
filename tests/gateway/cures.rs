//! Each test meets a fault, does what the hint says, and demands that the fault goes.
//!
//! A hint about a client stays for a minute after the last fault, so here the fault's count must
//! stand still. The hints about slaves and lines are in `src/bus/tests/cures`, in virtual time.

mod certificates;
mod clients;
mod links;
mod listening;
mod master;

use std::fs;
use std::path::PathBuf;

#[test]
fn each_hint_in_the_manual_has_a_test_of_its_cure() {
    let in_folders = ["src/bus/tests/cures", "tests/gateway/cures"]
        .into_iter()
        .flat_map(|folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    let others = ["tests/system/test_service.py"].map(PathBuf::from);
    let tests: String =
        in_folders.chain(others).map(|it| fs::read_to_string(it).unwrap()).collect();

    let manual = fs::read_to_string("docs/troubleshooting.md").unwrap();
    let first_cells = manual.lines().filter(|row| row.starts_with("| `"));
    let first_cells = first_cells.filter_map(|row| row.split('|').nth(1));
    let in_tables = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    let in_text = manual.split("The hint `").skip(1).filter_map(|rest| rest.split('`').next());
    let kinds: Vec<&str> = in_tables.chain(in_text).collect();
    assert!(kinds.contains(&"port_down") && kinds.contains(&"slave_misses"), "{kinds:?}");
    let untested = Vec::from_iter(kinds.iter().filter(|it| !tests.contains(&format!("\"{it}\""))));
    assert!(untested.is_empty(), "{untested:?}");
}
