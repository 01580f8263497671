//! What to do with the new file: commands, and the lines for Home Assistant and Prometheus.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use crate::cli::net::reachable;
use crate::cli::output::program;
use crate::config::{Config, DEFAULT_PATH, Keyword};
use crate::protocol::request::Table;

/// One item that a slave was asked for.
#[derive(PartialEq)]
pub struct Reading {
    pub unit: u8,
    pub table: Table,
    pub offset: u16,
    /// The slave answered with an exception.
    pub refused: bool,
}

/// The command that starts a gateway on `file`.
pub fn start(file: &Path, is_the_services: bool) -> String {
    match shlex::try_quote(&file.to_string_lossy()) {
        _ if is_the_services => {
            "sudo systemctl enable rtugate && sudo systemctl restart rtugate".into()
        }
        Ok(file) if file != DEFAULT_PATH => format!("{} run --config {file}", program()),
        _ => format!("{} run", program()),
    }
}

/// `start` is `None` if the gateway runs already.
pub fn text(config: &Config, start: Option<String>, readings: &[Reading]) -> String {
    let (program, mut text) = (program(), "\nNext:\n\n".to_owned());
    text.extend(start.map(|command| format!("  {command}\n")));
    let Some(modbus) = config.listeners.iter().find_map(|it| it.address) else { return text };
    if let Some(Reading { unit, table, offset, .. }) = readings.iter().min_by_key(|it| it.refused) {
        let (gateway, table) = (reachable(modbus), table.word());
        text += &format!("  {program} read --gateway {gateway} --unit {unit} {table} {offset}\n");
    }
    let http = config.http.address.map(from_outside);
    if let Some(http) = http {
        text += &format!("\nThe status page is at http://{http}/\n");
    }
    text += "\nFor Home Assistant's configuration.yaml. Take the offsets and types from each slave's manual:\n\n";
    text += &home_assistant(from_outside(modbus), readings);
    if let Some(http) = http {
        text += &format!(
            "\nFor prometheus.yml:\n\n\
             scrape_configs:\n  - job_name: rtugate\n    static_configs:\n      - targets: [\"{http}\"]\n"
        );
    }
    text
}

fn home_assistant(gateway: SocketAddr, readings: &[Reading]) -> String {
    let (host, port) = (gateway.ip(), gateway.port());
    let host = if host.is_ipv6() { format!("\"{host}\"") } else { host.to_string() };
    let mut text =
        format!("modbus:\n  - name: rtugate\n    type: tcp\n    host: {host}\n    port: {port}\n");
    // Its own 3 s would end while we still retry a silent slave.
    text += "    timeout: 10\n";
    for (list, of_bits) in [("sensors", false), ("binary_sensors", true)] {
        let entities: String =
            readings.iter().filter(|it| it.table.has_bits() == of_bits).map(entity).collect();
        if !entities.is_empty() {
            text += &format!("    {list}:\n{entities}");
        }
    }
    text
}

fn entity(Reading { unit, table, offset, refused }: &Reading) -> String {
    let word = table.word();
    let remark = if *refused { "   # the slave refused this offset" } else { "" };
    let input_type = if word == "discrete" { "discrete_input" } else { word };
    let data_type = if table.has_bits() { "" } else { "        data_type: uint16\n" };
    format!(
        "      - name: Unit {unit} {word} {offset}
        device_address: {unit}
        address: {offset}{remark}
        input_type: {input_type}
{data_type}        scan_interval: 15\n"
    )
}

/// The address under which another machine reaches a listener.
fn from_outside(address: SocketAddr) -> SocketAddr {
    let read = |name: &str| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default();
    match lan_address(&read("fib_trie"), &read("route")) {
        Some(own) if address.ip().is_unspecified() => (own, address.port()).into(),
        _ => reachable(address),
    }
}

/// Of this machine's addresses, the one most like its router's. That leaves out a container bridge.
fn lan_address(fib_trie: &str, routes: &str) -> Option<Ipv4Addr> {
    let router =
        routes.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "00000000", router, ..] => u32::from_str_radix(router, 16).ok().map(u32::from_be),
            _ => None,
        });
    (fib_trie.lines().zip(fib_trie.lines().skip(1)))
        .filter(|(_, kind)| kind.trim() == "/32 host LOCAL")
        .filter_map(|(leaf, _)| leaf.split_whitespace().last()?.parse::<Ipv4Addr>().ok())
        .filter(|own| !own.is_loopback())
        .min_by_key(|own| own.to_bits() ^ router.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_on_the_routers_network_is_taken_before_a_bridges() {
        let own = ["127.0.0.1", "172.17.0.1", "192.168.1.10"];
        let trie = own.map(|it| format!("   |-- {it}\n      /32 host LOCAL\n")).concat();
        let routes = format!(
            "Iface Destination Gateway\neth0 00000000 {:08X} 0003",
            u32::from_ne_bytes([192, 168, 1, 1])
        );
        assert_eq!(lan_address(&trie, &routes), Some(Ipv4Addr::new(192, 168, 1, 10)));
        assert_eq!(lan_address("", ""), None);
    }
}
