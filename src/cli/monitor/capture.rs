//! Writes exchanges as Modbus TCP packets to port 502, which Wireshark decodes with no set-up.
//!
//! The client's address, the unit and the PDUs are real. The packets around them are made up, so
//! that TLS, UDP and any port look the same.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use pcap_file::{DataLink, PcapError};

use crate::cli::Failure;
use crate::cli::output::still_read;
use crate::protocol::mbap;
use crate::telemetry::monitor::Traffic;

/// From the ranges that are kept for documentation (RFC 5737 and 3849).
const GATEWAY_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const GATEWAY_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xDB8, 0, 0, 0, 0, 0, 1);
const MODBUS_PORT: u16 = 502;
const FILE_HEADER: usize = 24;
/// The usual default (RFC 1700).
const TTL: u8 = 64;
/// A bound on memory.
const MOST_FLOWS: usize = 65_536;

/// A client's next sequence numbers and transaction id.
struct FlowNumbers {
    to_gateway: u32,
    to_client: u32,
    transaction: u16,
}

pub struct Capture {
    path: PathBuf,
    file: File,
    flows: HashMap<SocketAddr, FlowNumbers>,
    /// The bytes written. A flow that was forgotten resumes here, beyond any number that it had,
    /// since Wireshark does not decode what looks like a retransmission.
    written: u64,
}

impl Capture {
    pub fn create(path: &Path) -> Result<Self, Failure> {
        let file = match path.to_str() {
            Some("-") => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            _ => File::create(path),
        };
        let file = file.map_err(|error| {
            Failure::Runtime(format!(
                "cannot create {}: {error}. Choose another file",
                path.display()
            ))
        })?;
        let mut capture = Self { path: path.to_owned(), file, flows: HashMap::new(), written: 0 };
        capture.write(writer().map(PcapWriter::into_writer))?;
        Ok(capture)
    }

    pub fn is_stdout(&self) -> bool {
        self.path.as_os_str() == "-"
    }

    /// Says whether anybody still reads.
    pub fn add(&mut self, time_us: u64, traffic: &Traffic) -> Result<bool, Failure> {
        let packets = self.packets(time_us, traffic);
        self.write(packets)
    }

    /// Nothing is buffered, so the file is whole between any two calls, and after a full disk.
    fn write(&mut self, bytes: Result<Vec<u8>, PcapError>) -> Result<bool, Failure> {
        let result = bytes.map_err(io::Error::other).and_then(|bytes| {
            self.file.write_all(&bytes)?;
            self.written += bytes.len() as u64;
            Ok(())
        });
        if result.is_err() && !self.is_stdout() {
            let _ = self.file.set_len(self.written);
        }
        still_read(result, self.path.display())
    }

    fn packets(&mut self, time_us: u64, traffic: &Traffic) -> Result<Vec<u8>, PcapError> {
        // A serial master has no address, so it appears on loopback.
        let mut client = traffic.client.socket().unwrap_or((Ipv4Addr::LOCALHOST, 0).into());
        // Wireshark tells requests from replies, and picks the protocol, by the lower port.
        if client.port() <= MODBUS_PORT {
            client.set_port(client.port() + 65_000);
        }
        let host: IpAddr = if client.is_ipv4() { GATEWAY_V4.into() } else { GATEWAY_V6.into() };
        let gateway = SocketAddr::new(host, MODBUS_PORT);
        if self.flows.len() == MOST_FLOWS {
            self.flows.clear();
        }
        let start = self.written as u32;
        let fresh = FlowNumbers { to_gateway: start, to_client: start, transaction: 0 };
        let FlowNumbers { to_gateway, to_client, transaction } =
            self.flows.entry(client).or_insert(fresh);
        *transaction = transaction.wrapping_add(1);

        let mut out = writer()?;
        let mut send = |time_us, from, to, sequence: &mut u32, acknowledged, pdu: &[u8]| {
            let mut payload = Vec::new();
            mbap::Frame { transaction: *transaction, unit: traffic.unit, pdu }.encode(&mut payload);
            let data =
                packet(from, to, *sequence, acknowledged, &payload).map_err(PcapError::IoError)?;
            *sequence = sequence.wrapping_add(payload.len() as u32);
            out.write_packet(&PcapPacket::new(
                Duration::from_micros(time_us),
                data.len() as u32,
                &data,
            ))
        };
        let asked = time_us.saturating_sub(traffic.duration_us);
        send(asked, client, gateway, to_gateway, *to_client, &traffic.request.0)?;
        if let Some(reply) = &traffic.reply {
            send(time_us, gateway, client, to_client, *to_gateway, &reply.0)?;
        }
        Ok(out.into_writer().split_off(FILE_HEADER))
    }
}

/// Writes to memory, beginning with the file's header, so that the file gets only whole packets.
fn writer() -> Result<PcapWriter<Vec<u8>>, PcapError> {
    PcapWriter::with_header(
        Vec::new(),
        PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() },
    )
}

/// An IP packet with one TCP segment.
fn packet(
    from: SocketAddr,
    to: SocketAddr,
    sequence: u32,
    acknowledged: u32,
    payload: &[u8],
) -> io::Result<Vec<u8>> {
    let ip = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), TTL),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), TTL),
        _ => return Err(io::ErrorKind::InvalidInput.into()),
    };
    let tcp = ip.tcp(from.port(), to.port(), sequence, u16::MAX).psh().ack(acknowledged);
    let mut packet = Vec::new();
    tcp.write(&mut packet, payload).map_err(io::Error::other)?;
    Ok(packet)
}
