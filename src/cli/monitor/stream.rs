//! Reads the records of a gateway's `/api/monitor`.

use std::fmt::Display;
use std::time::Duration;

use bytes::BytesMut;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{StatusCode, header};
use tokio::time::timeout;

use crate::cli::output::printable;
use crate::cli::{Failure, net};
use crate::telemetry::monitor::{Filter, HEARTBEAT, Record, What};

const DEFAULT_PORT: u16 = 9502;
/// Enough for three lost SYNs, which TCP repeats after 1 s, 3 s and 7 s (RFC 6298).
const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// A bound on memory, far above any record.
const LONGEST_LINE: usize = 64 * 1024;

pub struct Feed {
    address: String,
    body: Incoming,
    unread: BytesMut,
}

impl Feed {
    pub async fn open(address: &str, filter: &Filter) -> Result<Self, Failure> {
        let target = host_and_port(address).ok_or_else(|| {
            Failure::Usage(format!("`{address}` is no address. Write it like 192.168.1.5:9502"))
        })?;
        let unreachable = |why: &dyn Display| {
            Failure::Runtime(format!(
                "cannot watch a gateway at {address}: {why}. Check that it runs, and give its \
                 HTTP address (`address` under [http]), not the Modbus one. If [http] has \
                 `allow`, this host must be in it"
            ))
        };
        let response = match timeout(CONNECT_LIMIT, net::get(target, &path(filter))).await {
            Ok(response) => response.map_err(|error| unreachable(&error))?,
            Err(_) => return Err(unreachable(&"it does not answer")),
        };
        let (head, body) = response.into_parts();
        let is_stream =
            head.headers.get(header::CONTENT_TYPE).is_some_and(|it| it == "application/x-ndjson");
        let failure = match head.status {
            StatusCode::OK if is_stream => {
                return Ok(Self { address: address.to_owned(), body, unread: BytesMut::new() });
            }
            StatusCode::BAD_REQUEST => Failure::Usage,
            StatusCode::FORBIDDEN | StatusCode::SERVICE_UNAVAILABLE => Failure::Runtime,
            status => return Err(unreachable(&format!("something else answers there ({status})"))),
        };
        let why = timeout(CONNECT_LIMIT, net::text(body)).await.ok().flatten();
        let why = why.unwrap_or_else(|| head.status.to_string());
        Err(failure(format!("the gateway at {address} refuses: {why}")))
    }

    /// Cancel safe.
    pub async fn next(&mut self) -> Result<Record, Failure> {
        loop {
            if let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
                return match serde_json::from_slice(&self.unread.split_to(end + 1)) {
                    Ok(Record { what: What::Exchange(traffic), .. }) if !traffic.is_sound() => {
                        Err(self.foreign("a PDU has an impossible size"))
                    }
                    other => other.map_err(|error| self.foreign(error)),
                };
            }
            if self.unread.len() > LONGEST_LINE {
                return Err(self.foreign("a line has no end"));
            }
            let why = match timeout(4 * HEARTBEAT, self.body.frame()).await {
                Ok(Some(Ok(frame))) => {
                    self.unread.extend_from_slice(&frame.into_data().unwrap_or_default());
                    continue;
                }
                Ok(_) => {
                    "it has stopped, `allow` in [http] has changed, or nothing was read from it for a minute"
                }
                Err(_) => "it has fallen silent. Check the network",
            };
            return Err(Failure::Runtime(format!("lost the gateway at {}: {why}", self.address)));
        }
    }

    fn foreign(&self, why: impl Display) -> Failure {
        let (address, why) = (&self.address, printable(&why.to_string()));
        Failure::Runtime(format!(
            "cannot read what {address} sends: {why}. Use the same version of rtugate as there"
        ))
    }
}

/// Also takes the status page's URL.
fn host_and_port(address: &str) -> Option<(&str, u16)> {
    let address = address.strip_prefix("http://").unwrap_or(address).trim_end_matches('/');
    net::host_and_port(address, DEFAULT_PORT)
}

fn path(Filter { buses, units, faults, wire }: &Filter) -> String {
    let encoded =
        |name: &String| name.bytes().map(|byte| format!("%{byte:02X}")).collect::<String>();
    let mut terms: Vec<String> =
        buses.iter().map(|name| format!("bus={}", encoded(name))).collect();
    terms.extend(units.iter().map(|unit| format!("unit={unit}")));
    terms.extend(faults.then(|| "faults".to_owned()));
    terms.extend(wire.then(|| "wire".to_owned()));
    format!("/api/monitor?{}", terms.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_lack_its_port_or_be_the_url_of_the_page() {
        for (text, wanted) in [
            ("pi", Some(("pi", 9502))),
            ("http://10.0.0.1:80/", Some(("10.0.0.1", 80))),
            ("::1", Some(("::1", 9502))),
            ("[::1]", Some(("::1", 9502))),
            ("[::1]:7", Some(("::1", 7))),
            ("pi:http", None),
            ("https://pi:1", None),
            (":9502", None),
        ] {
            assert_eq!(host_and_port(text), wanted, "{text}");
        }
    }
}
