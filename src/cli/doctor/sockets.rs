//! Facts about listen addresses and connections, from the kernel's socket tables. Binding an address
//! to see could make a gateway that starts at that moment fail.

use std::fs;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::Path;

use super::OWN_NAME;
use super::system::{Process, Tree};

const ESTABLISHED: &str = "01";
const LISTENING: &str = "0A";
const UNCONNECTED: &str = "07";

pub struct Address {
    pub address: SocketAddr,
    pub udp: bool,
    /// Some interface has this IP address.
    pub is_local: bool,
    pub owner: Option<Owner>,
}

pub enum Owner {
    Known(Process),
    /// Only root sees other users' sockets. This is a gateway of the user that has the socket.
    LikelyGateway(Process),
    Hidden,
}

struct Socket {
    address: SocketAddr,
    peer: SocketAddr,
    uid: u32,
    inode: u64,
}

pub fn examine(tree: &Tree, address: SocketAddr, udp: bool) -> Address {
    let (table, state) = if udp { ("udp", UNCONNECTED) } else { ("tcp", LISTENING) };
    let taken = sockets(tree, table, state).into_iter().find(|it| collide(it.address, address));
    let mut any_port = address;
    any_port.set_port(0);
    let is_local = address.ip().is_unspecified()
        || !UdpSocket::bind(any_port).is_err_and(|e| e.kind() == ErrorKind::AddrNotAvailable);
    Address { address, udp, is_local, owner: taken.map(|socket| owner(tree, &socket)) }
}

/// Who on this machine has a TCP connection to one of `addresses`.
pub fn clients(tree: &Tree, addresses: &[SocketAddr]) -> Vec<Owner> {
    let plain = |address: SocketAddr| (address.ip().to_canonical(), address.port());
    let leads_there =
        |socket: &&Socket| addresses.iter().any(|to| plain(*to) == plain(socket.peer));
    sockets(tree, "tcp", ESTABLISHED).iter().filter(leads_there).map(|it| owner(tree, it)).collect()
}

fn sockets(tree: &Tree, table: &str, state: &str) -> Vec<Socket> {
    let tables = ["", "6"].map(|version| tree.read(&format!("/proc/net/{table}{version}")));
    tables.iter().flat_map(|table| table.lines()).filter_map(|row| socket(row, state)).collect()
}

fn owner(tree: &Tree, socket: &Socket) -> Owner {
    let link = format!("socket:[{}]", socket.inode);
    let mut owner = Owner::Hidden;
    for process in tree.processes() {
        let folder = format!("/proc/{}/fd", process.pid);
        let files = tree.list(&folder);
        let target = |file| fs::read_link(tree.path(format!("{folder}/{file}")));
        let targets: Vec<_> = files.iter().filter_map(|file| target(file).ok()).collect();
        if targets.iter().any(|target| target == Path::new(&link)) {
            return Owner::Known(process);
        }
        if targets.is_empty() && process.name == OWN_NAME && process.uid == Some(socket.uid) {
            owner = Owner::LikelyGateway(process);
        }
    }
    owner
}

/// A row of `/proc/net/tcp` or its siblings, if the socket is in `state`.
fn socket(row: &str, state: &str) -> Option<Socket> {
    let columns: Vec<&str> = row.split_whitespace().collect();
    let &[_, local, remote, actual, _, _, _, uid, _, inode, ..] = columns.as_slice() else {
        return None;
    };
    (actual == state).then_some(Socket {
        address: address(local)?,
        peer: address(remote)?,
        uid: uid.parse().ok()?,
        inode: inode.parse().ok()?,
    })
}

fn address(column: &str) -> Option<SocketAddr> {
    let (ip, port) = column.split_once(':')?;
    // The address is printed as 32-bit words in the machine's byte order.
    let word = |at| Some(u32::from_str_radix(ip.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let bytes = (0..ip.len()).step_by(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let ip = (<[u8; 4]>::try_from(&*bytes).map(IpAddr::from))
        .or_else(|_| <[u8; 16]>::try_from(&*bytes).map(IpAddr::from));
    Some(SocketAddr::new(ip.ok()?, u16::from_str_radix(port, 16).ok()?))
}

/// `[::]` is taken to include IPv4, as it does by default. The tables do not say.
fn collide(one: SocketAddr, other: SocketAddr) -> bool {
    let covers =
        |a: IpAddr, b: IpAddr| a == b || a.is_unspecified() && (a.is_ipv6() || b.is_ipv4());
    let (a, b) = (one.ip().to_canonical(), other.ip().to_canonical());
    one.port() == other.port() && (covers(a, b) || covers(b, a))
}
