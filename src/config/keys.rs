//! Every key of the configuration, declared once.
//!
//! **To add a key,** write it under `plain keys` in its struct: a doc comment, which is its help,
//! and `name: Type = default("...")`. It is then a field, and parsing, suggestions, `--set`,
//! variables and `check` know it. `cargo test --lib config` prints its row for the manual.
//!
//! One of the `other keys` is no field. It becomes a function, such as `Bus::device(keys)`, which
//! `build/` calls to work out the fields at the top of the struct. Checks that span several keys
//! are in `build/` too. [`KeySpec`] lists what may follow the `=`.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tracing::Level;

use super::declare::{KeyCase, KeySpec, auto, default, keys, off, required, unset};
use super::keyword::*;
use super::link::{DeviceAddress, Endpoint, Link};
use super::{Functions, Gpio, GpioLine, Networks, Ranges, Scope};
use crate::protocol::Framing;
use crate::protocol::request::Table;
use crate::protocol::rtu::CrcOrder;
use crate::protocol::timing::{Mode, Speed};

// Limits of durations are in milliseconds. Unless a source is given, an upper limit only catches
// a slip of the unit, and keeps sums of times from overflowing.
const DAY: u64 = 86_400_000;
const PAUSE: RangeInclusive<u64> = 0..=600_000;
const TIMEOUT: RangeInclusive<u64> = 1..=600_000;
/// Linux cuts RS-485 delays to 100 ms (`RS485_MAX_RTS_DELAY`).
const DELAY: RangeInclusive<u64> = 0..=100;

keys! {
    /// One serial port, or one device on the network.
    pub struct Bus in [Bus], under "`[bus.NAME]`" {
        name: String,
        link: Link,
        framing: Framing,
        listen_only: bool,
        /// For units that no slave has.
        defaults: Arc<Profile>,
        /// The address and settings of each of its `[slave]` tables.
        slaves: Vec<(u8, Arc<Profile>)>,
    }
    other keys {
        /// A port or [network address](#network-buses). For USB, use `/dev/serial/by-id`
        device: Option<DeviceAddress> = required("\"/dev/serial0\""),
        /// Or `"ascii"`
        framing: Framing = default("rtu").only(KeyCase::Line),
        /// Never send, and [serve what another master reads](listening.md)
        listen_only: bool = default("false").only(KeyCase::Line),
    }
    plain keys {
        /// On `tcp://`, drop replies with the wrong id, or `"ignore"` it
        transaction_ids: TransactionIds = default("check").only(KeyCase::Tcp),
        /// The adapter hears itself, so await that copy before a reply
        echo: bool = default("false").only(KeyCase::Line),
        /// See [Broadcasts](#broadcasts)
        broadcast: Broadcast = default("silent").only(KeyCase::Line),
        /// Silence after a broadcast, or function 8/4 (listen only)
        turnaround: Duration = default("100ms").within(PAUSE).only(KeyCase::Line),
        /// A request that waits longer for the bus gets exception 06, unsent
        queue_timeout: Duration = default("3s").but(KeyCase::Network, "10s").within(TIMEOUT),
        /// The silence that ends a frame of unknown length
        byte_timeout: Option<Duration> = auto().within(TIMEOUT),
    }

    /// All that connecting to a device depends on.
    #[derive(Eq)]
    pub struct Network in [Bus], under "Network buses" {
        endpoint: Endpoint,
    }
    plain keys {
        /// Time to look the name up, anew each time, and connect
        connect_timeout: Duration = default("3s").within(TIMEOUT).only(KeyCase::Network),
        /// Silence after connecting
        connect_delay: Duration = default("0s").within(PAUSE).only(KeyCase::Network),
    }

    /// A slave that has a table of its own. The settings for slaves are in [`Profile`].
    pub struct Slave in [Slave], under "`[slave.NAME]`" {
        name: String,
        unit: u8,
        address: u8,
        bus: String,
        listeners: Scope,
        profile: Arc<Profile>,
    }
    other keys {
        /// The unit that clients ask, 0-255
        unit: Option<u8> = required("1"),
        /// Its address on the bus, which units may share. Only address 0 broadcasts
        address: Option<u8> = unset("`unit`"),
        /// Its bus
        bus: Option<String> = unset("the only one"),
        /// Where this table holds, even on listeners with another `bus`
        listeners: Option<Vec<String>> = unset("all").not_empty(),
    }

    /// Where clients reach the gateway.
    pub struct Listener in [Listener], under "`[listener.NAME]`" {
        name: String,
        /// Absent exactly when the protocol is RTU, which has `serial` instead.
        address: Option<SocketAddr>,
        serial: Option<SerialListener>,
        protocol: Protocol,
        /// For units that no slave has.
        bus: Option<String>,
        rules: Option<Vec<Rule>>,
        /// Present exactly when the protocol is TLS.
        tls: Option<TlsFiles>,
    }
    other keys {
        /// `"[::]:502"` takes IPv6 and IPv4. rtugate waits for a missing address
        address: SocketAddr = default("0.0.0.0:502")
            .but(KeyCase::Tls, "0.0.0.0:802")
            .only(KeyCase::Socket)
            .short("listen"),
        /// Or `"tls"`, `"udp"`, `"rtu-over-tcp"`, or `"rtu"` for [a serial master](#a-serial-master)
        protocol: Protocol = default("tcp"),
        /// The bus for units without a table. With none, they get 0A
        bus: Option<String> = unset("the only one"),
        /// Names of [rules](#rulename). What none grants gets exception 01
        rules: Option<Vec<String>> = unset("no limits").not_empty(),
    }
    plain keys {
        /// A further client replaces one that never asked, or the longest idle, never one awaiting
        /// a reply
        max_clients: usize = default("256").within(1..=65536).only(KeyCase::Socket),
        /// Close clients idle this long. Regardless, dead connections go in a minute, UDP clients
        /// in 10 s
        idle_timeout: Option<Duration> = off().within(1..=30 * DAY).only(KeyCase::Socket),
        /// `"high"` goes first, for up to 80% of a full bus
        priority: Priority = default("normal"),
        /// Writes get exception 01
        read_only: bool = default("false"),
        /// A unit that tells [which slaves are there](#the-status-unit)
        status_unit: Option<u8> = unset("none"),
        /// Who may connect, such as `["192.168.1.0/24", "::1"]`
        allow: Option<Networks> = unset("anyone").not_empty().only(KeyCase::Socket),
    }

    /// The files of a listener whose protocol is TLS. It has `client_certificates`, `client_ca` or both.
    #[derive(Eq)]
    pub struct TlsFiles in [Listener], under "TLS" {}
    plain keys {
        /// The gateway's certificate chain
        certificate: PathBuf = required("\"/etc/rtugate/certificate.pem\"").only(KeyCase::Tls),
        /// Its key, without a passphrase
        private_key: PathBuf = required("\"/etc/rtugate/private_key.pem\"").only(KeyCase::Tls),
        /// [Listed clients](security.md#listing-clients). Each admits its holder alone
        client_certificates: Option<PathBuf> = unset("none").only(KeyCase::Tls),
        /// [Authorities](security.md#using-an-authority), whose clients are all admitted
        client_ca: Option<PathBuf> = unset("none").only(KeyCase::Tls),
        /// [Revoked certificates](security.md#revoking-a-certificate)
        client_crl: Option<PathBuf> = unset("none").only(KeyCase::Tls),
    }

    /// How a listener takes part in a serial master's line.
    pub struct SerialListener in [Listener], under "A serial master" {
        port: Port,
        units: Ranges,
        reply_within: Duration,
    }
    other keys {
        /// A port of its own
        device: Option<DeviceAddress> = required("\"/dev/ttyUSB1\""),
        /// The addresses to answer for. List 0 to pass broadcasts on
        units: Option<Ranges> = required("\"1-3\", the addresses to answer for"),
        /// Drop later replies. Stay 100 ms below the master's timeout, or frames can collide
        reply_within: Duration = default("1s").within(TIMEOUT),
    }
    plain keys {
        /// Whether the adapter [hears itself](#echoes)
        echo: Option<bool> = auto(),
        /// Ends damaged frames, and those of unknown length. `"auto"` is 25 ms plus 7-85 characters
        byte_timeout: Option<Duration> = auto().within(TIMEOUT),
    }

    /// All that opening a port depends on.
    #[derive(Eq)]
    pub struct Port in [Bus, Listener], under "Direction" {
        device: PathBuf,
        speed: Speed,
        direction: Direction,
        polarity: Polarity,
        /// Present exactly when the direction is GPIO.
        gpio: Option<Gpio>,
    }
    other keys {
        /// Who switches to sending: the adapter, `"kernel"` with RTS, or rtugate with `"rts"` or
        /// `"gpio"`
        direction: Direction = default("auto"),
        /// RTS is asserted, or the GPIO high, while sending. Or `"inverted"`
        direction_polarity: Polarity = default("normal"),
        /// Such as `"/dev/gpiochip0"`
        gpio_chip: Option<PathBuf> = unset("all chips"),
        /// For `"gpio"`: a name like `"GPIO17"`, or a number on `gpio_chip`
        gpio_line: Option<GpioLine> = required("\"GPIO17\""),
    }
    plain keys {
        /// From switching to the first bit. Up to 100 ms, whole milliseconds for `"kernel"`
        delay_before_send: Duration = default("0s").within(DELAY),
        /// From the last bit to switching back, likewise
        delay_after_send: Duration = default("0s").within(DELAY),
    }

    /// The keys that make a [`Speed`].
    pub struct SpeedKeys in [Bus, Slave, Listener], under "Settings for slaves" {}
    plain keys {
        /// Any rate the port can do within 2%. Between differing slaves, the slower t3.5 holds
        // From Linux's lowest rate, B50, to the highest of FTDI's adapters.
        baud: u32 = default("9600").within(50..=12_000_000).only(KeyCase::Line),
        /// Data bits, parity (`N`, `E`, `O`), stop bits. 7 data bits need ASCII
        mode: Mode = default("8N1").only(KeyCase::Line),
    }

    /// How requests to one slave are treated. What a slave does not set, it takes from its bus.
    pub struct Profile in [Bus, Slave], under "Settings for slaves" {
        speed: Speed,
    }
    plain keys {
        /// From the request's end to the reply's first byte
        timeout: Duration = default("750ms").but(KeyCase::Network, "3s").within(TIMEOUT),
        /// How long a [late reply](reliability.md#a-lost-frame) is awaited. `"auto"` is `timeout`
        late_window: Option<Duration> = auto().within(PAUSE),
        /// Silence on the line before a request, at least t3.5
        gap: Option<Duration> = auto().within(PAUSE),
        /// This slave's pause after each reply or timeout. Others are served meanwhile
        rest: Duration = default("0s").within(PAUSE),
        /// A second address that it may answer under
        reply_address: Option<u8> = auto(),
        /// `"swapped"` if the high byte comes first
        reply_crc: CrcOrder = default("standard").only(KeyCase::Line),
        /// Repeats of a read after a damaged reply, up to 15. `0` also stops those for
        /// [slow slaves](reliability.md#slow-slaves)
        retries: u8 = default("1").within(0..=15),
        /// Repeat after timeouts too. Not for registers that change when read
        retry_silence: bool = default("false"),
        /// Repeat after these exception codes too
        retry_exceptions: Vec<u8> = default("[]").within(1..=255),
        /// Repeat writes too, until `queue_timeout`. **A write may then happen twice**
        retry_writes: bool = default("false"),
        /// Refuse malformed requests with 03, and drop replies of the wrong size or offset
        strict: bool = default("true"),
        /// The bits that functions 1, 2, 5 and 15 may touch. Others get 02
        bit_offsets: Ranges = default("0-4095").but(KeyCase::Tcp, "0-65535"),
        /// Missed requests in a row until it is [offline](reliability.md#offline-slaves). `0` is never
        offline_after: u32 = default("3").within(0..=1_000_000),
        /// How often a read gets through to an offline slave
        probe_interval: Duration = default("5s").within(1..=DAY),
        /// Send equal waiting reads once
        share_reads: bool = default("true"),
        /// Join waiting reads that touch. A failure splits them, and stops that function's merging
        /// for ten minutes
        merge_reads: bool = default("false"),
        /// Answer reads from memory up to this age. Writes and broadcasts empty it
        cache: Option<Duration> = off().within(1..=DAY),
        /// See [Reading ahead](#reading-ahead). Needs `cache`
        read_ahead: ReadAhead = default("off"),
        /// The most registers in a joined read, or 16 times as many bits
        // 125 is the most that functions 3 and 4 can ask for.
        max_block: u16 = default("125").within(1..=125),
        /// The most unread registers in a row that a block may span, or 16 times as many bits
        max_hole: u16 = default("0").within(0..=123),
        /// `"as-multiple"` sends 5 and 6 as 15 and 16, `"as-single"` the reverse for one item
        single_writes: SingleWrites = default("as-asked"),
    }

    /// One range of a unit that is made of other slaves' items.
    pub struct Map in [Map], under "`[map.NAME]`" {
        name: String,
        units: Ranges,
        listeners: Scope,
        table: Table,
        offsets: RangeInclusive<u32>,
        slave: Slave,
        slave_offset: u32,
        slave_table: Table,
    }
    other keys {
        /// One or several, such as `[0, 255]`
        unit: Option<Ranges> = required("255"),
        /// Where this map holds
        listeners: Option<Vec<String>> = unset("all").not_empty(),
        /// `"coil"`, `"discrete"`, `"holding"` or `"input"`
        table: Option<Table> = required("\"discrete\""),
        /// One range, as clients ask for it. Maps must not overlap
        offsets: Option<Ranges> = required("\"0-15\""),
        /// A `[slave]` table's name
        slave: Option<String> = required("\"relays\""),
        /// The range's start in the slave
        slave_offset: u32 = default("0").within(0..=65535),
        /// Another table makes the range read-only. A register gives 16 bits, lowest first
        slave_table: Option<Table> = unset("`table`"),
    }

    /// A grant. What is `None` does not narrow it.
    pub struct Rule in [Rule], under "`[rule.NAME]`" {
        name: String,
    }
    plain keys {
        /// IP addresses and networks
        clients: Option<Networks> = unset("anyone").not_empty(),
        /// Roles in TLS client certificates. Case matters
        roles: Option<Vec<String>> = unset("anyone").not_empty(),
        /// Codes, or `"read"`, `"read-bits"`, `"read-registers"`, `"write"`, `"write-bits"`,
        /// `"write-registers"`, `"any"`
        functions: Vec<Functions> = required("[\"read\"]").not_empty(),
        /// Such as `"1-10"`
        units: Option<Ranges> = unset("all"),
        /// Counted from 0
        offsets: Option<Ranges> = unset("all"),
        /// Also grant units that lead to a broadcast
        broadcast: bool = default("false"),
    }

    /// The status page and the metrics.
    pub struct Http in [Http], under "`[http]`" {}
    plain keys {
        /// Serves the status page, `/metrics` and `/healthz`. Or `"off"`
        address: Option<SocketAddr> = default("0.0.0.0:9502").or("off").short("http"),
        /// Who may connect, besides [the gateway itself](security.md#closing-the-status-page)
        allow: Option<Networks> = unset("anyone"),
        /// Who may see values with `rtugate monitor`, besides loopback
        monitor_allow: Option<Networks> = unset("nobody").short("monitor_allow"),
    }

    /// What goes to standard error.
    #[derive(Copy, Eq)]
    pub struct Log in [Log], under "`[log]`" {}
    plain keys {
        /// Or `"error"`, `"warn"`, `"debug"` (connections, timeouts), `"trace"` (frames)
        level: Level = default("info").short("log_level"),
        /// Or `"json"`
        format: LogFormat = default("text").short("log_format"),
        /// Log every write's client and outcome, at any level
        audit: bool = default("false").short("log_audit"),
    }
}
