//! What is valid, but probably not meant.

use ipnet::IpNet;

use super::Earlier;
use crate::config::{Http, Listener, Rule, Slave};

pub fn all(site: &Earlier<'_>) -> Vec<String> {
    (site.listeners.iter().flat_map(|listener| second_ids(listener, site)))
        .chain(site.slaves.iter().filter_map(|slave| diverted(slave, &site.listeners)))
        .chain(site.slaves.iter().filter_map(|slave| bypassed(slave, site)))
        .collect()
}

/// Warns of hosts that may follow the traffic, but may not connect.
pub fn shut_out_monitors(http: &Http) -> Option<String> {
    let allowed = &http.allow.as_ref()?.0;
    let can_connect = |network: &IpNet| {
        http.admits(network.addr()) || allowed.iter().any(|part| network.contains(part))
    };
    let network = http.monitor_allow.as_ref()?.0.iter().find(|network| !can_connect(network))?;
    Some(format!(
        "`monitor_allow` has {network}, which `allow` in [http] shuts out. Add it to `allow` too"
    ))
}

/// Warns of rules that leave a slave's unit id out, but take in the number of its address.
fn second_ids(listener: &Listener, site: &Earlier<'_>) -> Vec<String> {
    let is_exposed = |slave: &&Slave| {
        listener.bus.as_ref() == Some(&slave.bus)
            && slave.listeners.includes(&listener.name)
            && !has_table(listener, slave.address, site)
    };
    let warn = |rule: &Rule, Slave { name, unit, address, .. }: &Slave| {
        let units = rule.units.as_ref()?;
        (units.contains((*address).into()) && !units.contains((*unit).into())).then(|| format!(
            "rule `{}` leaves out unit {unit}, but its unit {address} reaches the same slave, `{name}`. \
             Take {address} out of `units`, or give it a [slave] table if that is meant",
            rule.name
        ))
    };
    let rules = listener.rules.iter().flatten();
    rules
        .flat_map(|rule| {
            site.slaves.iter().filter(is_exposed).filter_map(move |slave| warn(rule, slave))
        })
        .collect()
}

/// Warns where buses have listeners of their own, but a slave's table takes its unit id from all.
fn diverted(slave: &Slave, listeners: &[Listener]) -> Option<String> {
    let Slave { name, unit, bus, .. } = Some(slave).filter(|slave| slave.listeners.is_all())?;
    let mut bound =
        listeners.iter().filter_map(|listener| Some((listener, listener.bus.as_ref()?)));
    bound.clone().find(|(_, own)| *own == bus)?;
    let (listener, own) = bound.find(|(_, own)| *own != bus)?;
    Some(format!(
        "[slave.{name}] sends unit {unit} to bus `{bus}` also from listener `{}`, whose bus is `{own}`. \
         If `{own}` has an address {unit} too, give the table `listeners`, or another `unit` and keep its `address`",
        listener.name
    ))
}

/// Warns where a listener that a slave's table leaves out still reaches it, without its settings.
fn bypassed(slave: &Slave, site: &Earlier<'_>) -> Option<String> {
    let Slave { name, address, bus, .. } = slave;
    let listener = site.listeners.iter().find(|listener| {
        !slave.listeners.includes(&listener.name)
            && listener.bus.as_ref() == Some(bus)
            && listener.rules.is_none()
            && !has_table(listener, *address, site)
            && listener.serial.as_ref().is_none_or(|it| it.units.contains((*address).into()))
    })?;
    Some(format!(
        "listener `{}` still reaches slave `{name}` as unit {address}, with the settings of bus `{bus}`. \
         Add it to the table's `listeners`, or keep it out with `rules`",
        listener.name
    ))
}

fn has_table(listener: &Listener, unit: u8, site: &Earlier<'_>) -> bool {
    let is_its = |slave: &Slave| slave.unit == unit && slave.listeners.includes(&listener.name);
    site.slaves.iter().any(is_its) || site.maps.iter().any(|it| it.holds_for(&listener.name, unit))
}
