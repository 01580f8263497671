//! Named rules. They only grant: what none grants is denied.

use crate::config::{Functions, Networks, Rule};
use crate::exchange::Client;
use crate::protocol::request::{self, Extent, Items};

pub struct Access<'a> {
    pub client: &'a Client,
    pub unit: u8,
    /// It leads to address 0, by whatever unit id.
    pub is_broadcast: bool,
    pub pdu: &'a [u8],
}

/// Each range that the request touches must lie whole within one rule.
pub fn grant(rules: &[Rule], asked: &Access<'_>) -> bool {
    let granted = |span: Option<Extent>| {
        rules.iter().filter(|rule| applies(rule, asked)).any(|rule| {
            let within = |offsets: &crate::config::Ranges| {
                span.is_some_and(|span| offsets.covers(&span.offsets()))
            };
            rule.offsets.as_ref().is_none_or(within)
                && rule.functions.iter().any(|&functions| include(functions, asked.pdu, span))
        })
    };
    // What a slave makes of a malformed request is unknown, so its ranges count for nothing.
    let mut spans =
        request::spans(asked.pdu).filter(|_| request::is_well_formed(asked.pdu)).peekable();
    if spans.peek().is_none() { granted(None) } else { spans.all(|span| granted(Some(span))) }
}

fn applies(rule: &Rule, Access { client, unit, is_broadcast, .. }: &Access<'_>) -> bool {
    let has_role =
        |roles: &Vec<String>| client.role.as_ref().is_some_and(|role| roles.contains(role));
    let is_in =
        |networks: &Networks| client.address.socket().is_some_and(|at| networks.contains(at.ip()));
    rule.clients.as_ref().is_none_or(is_in)
        && rule.roles.as_ref().is_none_or(has_role)
        && rule.units.as_ref().is_none_or(|units| units.contains((*unit).into()))
        && (rule.broadcast || !is_broadcast)
}

/// Whether `functions` include the part `span` of the request, or the whole if it has no ranges.
fn include(functions: Functions, pdu: &[u8], span: Option<Extent>) -> bool {
    const DIAGNOSTICS: u8 = 8;
    let function = request::function(pdu);
    let part = span.map(|span| (span.writes, span.items));
    match functions {
        Functions::Any => true,
        // Extra bytes could be a second request to a slave that frames by length.
        _ if !request::is_well_formed(pdu) => false,
        Functions::Code(code) => code == function,
        Functions::Read => match part {
            Some((writes, _)) => !writes,
            None => request::is_read(pdu) && function != DIAGNOSTICS,
        },
        Functions::ReadBits => part == Some((false, Items::Bits)),
        Functions::ReadRegisters => part == Some((false, Items::Registers)),
        Functions::Write => matches!(part, Some((true, _))),
        Functions::WriteBits => part == Some((true, Items::Bits)),
        Functions::WriteRegisters => part == Some((true, Items::Registers)),
    }
}
