//! Asks through a Modbus TCP gateway, ours or any other.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::runtime::Runtime;
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::slave::SlaveContext;
use tokio_modbus::{Error, Request, Slave};

use super::{Failure, Response, values};
use crate::cli::net;
use crate::protocol::request::{is_read, simple};
use crate::protocol::{BROADCAST, pack_bits};

const PORT: u16 = 502;
/// Longer than a gateway's default queue and timeout together, so that it speaks first.
const PATIENCE: Duration = Duration::from_secs(10);
/// A gateway that cannot send a broadcast says so within its default queue timeout of 3 s.
const BROADCAST_PATIENCE: Duration = Duration::from_millis(3500);
/// Enough for two lost SYNs, which TCP repeats after 1 s and 3 s (RFC 6298).
const CONNECT_PATIENCE: Duration = Duration::from_secs(5);

pub struct GatewayClient {
    pub name: String,
    addresses: Vec<SocketAddr>,
    timeout: Option<Duration>,
    /// Dropped after anything but a proper reply, since a late one could still come.
    connection: Option<Context>,
    runtime: Runtime,
}

impl GatewayClient {
    pub fn connect(address: &str, timeout: Option<Duration>) -> Result<Self, Failure> {
        const CURE: &str = "Write --gateway HOST or HOST:PORT";
        let (host, port) = net::host_and_port(address, PORT)
            .ok_or_else(|| Failure::Usage(format!("`{address}` is no address. {CURE}")))?;
        let name =
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        let addresses = (host, port)
            .to_socket_addrs()
            .map_err(|error| Failure::Runtime(format!("cannot find {name}: {error}. {CURE}")))?
            .collect();
        let runtime = net::runtime()?;
        let mut gateway = Self { name, addresses, timeout, connection: None, runtime };
        gateway.connection = Some(gateway.dial()?);
        Ok(gateway)
    }

    fn dial(&self) -> Result<Context, Failure> {
        let _runtime = self.runtime.enter();
        let dial = |address| {
            let stream = TcpStream::connect_timeout(address, CONNECT_PATIENCE)?;
            stream.set_nonblocking(true)?;
            tokio::net::TcpStream::from_std(stream).map(tcp::attach)
        };
        let nowhere = Err(io::Error::from(ErrorKind::AddrNotAvailable));
        let dialled = self.addresses.iter().fold(nowhere, |sofar, a| sofar.or_else(|_| dial(a)));
        dialled.map_err(|error| {
            Failure::Runtime(format!(
                "cannot connect to {}: {error}. Start the gateway, name another with --gateway, \
                 or use a port with --device",
                self.name
            ))
        })
    }

    /// Also returns the time of the round trip.
    pub fn ask(&mut self, unit: u8, request: &[u8]) -> Result<(Response, Duration), Failure> {
        let call = Request::try_from(Bytes::copy_from_slice(request))
            .map_err(|error| Failure::Usage(format!("cannot send this request: {error}")))?;
        let mut connection = self.connection.take().map_or_else(|| self.dial(), Ok)?;
        connection.set_slave(Slave(unit));
        let broadcast = unit == BROADCAST && !is_read(request);
        let timeout = self.timeout.unwrap_or(if broadcast { BROADCAST_PATIENCE } else { PATIENCE });
        let start = Instant::now();
        // The crate's typed reads trust the reply's length, so its raw call is used.
        let call = async { tokio::time::timeout(timeout, connection.call(call)).await };
        let response = match self.runtime.block_on(call) {
            Err(_) if broadcast => Response::Broadcast,
            Err(_) => Response::Silence,
            Ok(Ok(Ok(reply))) => Response::of(request, pdu(reply).into()),
            Ok(Ok(Err(code))) => Response::Exception(code.into()),
            Ok(Err(Error::Protocol(_))) => Response::Damaged,
            Ok(Err(Error::Transport(error))) if is_malformed(&error) => Response::Damaged,
            // After a close the crate reports whatever errno was last set, so that is not shown.
            Ok(Err(Error::Transport(_))) => {
                return Err(Failure::Runtime(format!(
                    "{} closed the connection without a reply. Check that it speaks plain Modbus \
                     TCP, and that its `allow` has this machine",
                    self.name
                )));
            }
        };
        if matches!(response, Response::Normal(_) | Response::Exception(_)) {
            self.connection = Some(connection);
        }
        Ok((response, start.elapsed()))
    }
}

fn is_malformed(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof)
}

/// Back to bytes, so that replies from a gateway and from a port pass the same checks.
fn pdu(reply: tokio_modbus::Response) -> Vec<u8> {
    use tokio_modbus::Response::*;
    let function = reply.function_code().value();
    let counted = |data: Vec<u8>| [vec![function, data.len() as u8], data].concat();
    match reply {
        ReadCoils(bits) | ReadDiscreteInputs(bits) => counted(pack_bits(bits)),
        ReadInputRegisters(words) | ReadHoldingRegisters(words) => counted(values::bytes(&words)),
        WriteSingleCoil(offset, on) => simple(function, offset, values::coil(on)),
        WriteSingleRegister(offset, word)
        | WriteMultipleCoils(offset, word)
        | WriteMultipleRegisters(offset, word) => simple(function, offset, word),
        // No command asks for these, and a bare function code fits no request.
        _ => vec![function],
    }
}
