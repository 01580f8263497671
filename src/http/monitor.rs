//! `/api/monitor`: the traffic, as one JSON object a line.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use futures_util::stream;

use super::server::Caller;
use crate::telemetry::Telemetry;
use crate::telemetry::monitor::{Denied, Filter, MOST_WATCHERS, Record};

/// Each costs the line's thread a comparison for each event.
const MOST_TERMS: usize = 64;

pub async fn stream(
    State(telemetry): State<Arc<Telemetry>>,
    Extension(peer): Extension<Caller>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, (StatusCode, String)> {
    let refuse = |status, why: String| (status, why + "\n");
    asks_for_itself(&headers).map_err(|why| refuse(StatusCode::FORBIDDEN, why.to_owned()))?;
    let filter = filter(uri.query().unwrap_or_default())
        .map_err(|why| refuse(StatusCode::BAD_REQUEST, why))?;
    let address = peer.address.ip().to_canonical();
    let watch = telemetry.watch(address, filter).map_err(|denied| match denied {
        Denied::NotAllowed => refuse(
            StatusCode::FORBIDDEN,
            format!(
                "traffic is shown only on the gateway's loopback address. Watch from there, or \
                 add \"{address}\" to `monitor_allow` under [http] and reload"
            ),
        ),
        Denied::Full => refuse(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{MOST_WATCHERS} monitors are attached already. Stop one of them"),
        ),
        Denied::NoSuchBus { name, known } => refuse(
            StatusCode::BAD_REQUEST,
            format!("there is no bus `{name}`. The gateway has: {}", known.join(", ")),
        ),
    })?;
    let batches = stream::unfold((watch, peer.keep()), |(mut watch, keep)| async {
        let records = watch.next().await?;
        Some((lines(&records), (watch, keep)))
    });
    let headers = [(header::CONTENT_TYPE, "application/x-ndjson"), (header::CONNECTION, "close")];
    Ok((headers, Body::from_stream(batches)).into_response())
}

fn lines(records: &[Arc<Record>]) -> serde_json::Result<Vec<u8>> {
    let mut text = Vec::new();
    for record in records {
        serde_json::to_writer(&mut text, record)?;
        text.push(b'\n');
    }
    Ok(text)
}

/// A browser or a proxy at an allowed address can be made to ask for somebody else.
fn asks_for_itself(headers: &HeaderMap) -> Result<(), &'static str> {
    // With DNS rebinding, a foreign page reaches us under its own name. No page can own an address.
    let is_ours = |host: &str| {
        host.eq_ignore_ascii_case("localhost")
            || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    if !host.is_some_and(|host| is_ours(host.host())) {
        return Err("ask for the traffic by IP address or as localhost, not by another host name");
    }
    // A page that cannot read the stream could still take all the watchers' places.
    let typed_in = headers.get("sec-fetch-site").is_none_or(|site| site == "none");
    if !typed_in || headers.contains_key(header::ORIGIN) {
        return Err("traffic is not shown to web pages. Use `rtugate monitor`");
    }
    if ["forwarded", "x-forwarded-for", "x-real-ip", "via"].iter().any(|h| headers.contains_key(*h))
    {
        return Err("traffic is not shown through a proxy. Connect directly, or through SSH");
    }
    Ok(())
}

fn filter(query: &str) -> Result<Filter, String> {
    let mut filter = Filter::default();
    for (index, term) in query.split('&').filter(|term| !term.is_empty()).enumerate() {
        let bad = || format!("`{term}` is no filter. Use bus=NAME, unit=0 to 255, faults or wire");
        match term.split_once('=') {
            _ if index == MOST_TERMS => return Err(format!("give at most {MOST_TERMS} filters")),
            Some(("bus", name)) => filter.buses.push(percent_decoded(name).ok_or_else(bad)?),
            Some(("unit", unit)) => filter.units.push(unit.parse().map_err(|_| bad())?),
            None if term == "faults" => filter.faults = true,
            None if term == "wire" => filter.wire = true,
            _ => return Err(bad()),
        }
    }
    Ok(filter)
}

fn percent_decoded(text: &str) -> Option<String> {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next()?);
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_names_buses_units_and_switches() {
        let buses = vec!["a&b ü".to_owned(), "c".to_owned()];
        let wanted = Filter { buses, units: vec![0, 255], faults: true, wire: true };
        assert_eq!(filter("bus=a%26b%20%C3%BC&bus=c&unit=0&unit=255&faults&wire"), Ok(wanted));
    }

    #[test]
    fn a_mistake_in_a_query_is_never_taken_for_no_filter() {
        for query in ["unit=256", "unit=", "units=1", "faults=0", "bus=%4", "bus=%FF", "bus=%aü"] {
            assert!(filter(query).unwrap_err().contains(query), "{query}");
        }
        assert!(filter(&"unit=1&".repeat(65)).unwrap_err().contains("at most 64"));
    }
}
