//! The demo's own clients, which give the status page and the metrics something to show.

use std::io;
use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::slave::SlaveContext;
use tokio_modbus::{Request, Slave};

use super::faults::{DEAD, SLOW};

/// One connection, which sends its reads once in each period.
struct DemoClient {
    start_ms: u64,
    period_ms: u64,
    reads: &'static [(u8, Request<'static>)],
}

/// Together they take about 15% of the line.
static SOUND: [DemoClient; 2] = [
    DemoClient {
        start_ms: 0,
        period_ms: 1000,
        reads: &[
            (1, Request::ReadCoils(0, 4)),
            (2, Request::ReadDiscreteInputs(0, 12)),
            (5, Request::ReadDiscreteInputs(0, 64)),
        ],
    },
    DemoClient {
        start_ms: 150,
        period_ms: 1000,
        reads: &[(3, Request::ReadHoldingRegisters(1, 1)), (4, Request::ReadInputRegisters(0, 8))],
    },
];

/// They start so that the slow slave's late replies fall between the other polls.
static FAULTY: [DemoClient; 2] = [
    DemoClient { start_ms: 300, period_ms: 1000, reads: &[(DEAD, Request::ReadCoils(0, 4))] },
    DemoClient {
        start_ms: 500,
        period_ms: 2000,
        reads: &[(SLOW, Request::ReadInputRegisters(0, 2))],
    },
];

/// Polls the gateway until the process ends.
pub fn start(gateway: SocketAddr, faults: bool) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    for poller in SOUND.iter().chain(FAULTY.iter().filter(|_| faults)) {
        runtime.spawn(poller.run(gateway));
    }
    let run = move || runtime.block_on(std::future::pending::<()>());
    thread::Builder::new().name("sim-pollers".to_owned()).spawn(run).map(drop)
}

impl DemoClient {
    async fn run(&self, gateway: SocketAddr) {
        let start = Instant::now() + Duration::from_millis(self.start_ms);
        let mut rounds = interval_at(start, Duration::from_millis(self.period_ms));
        rounds.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut connection = None;
        loop {
            rounds.tick().await;
            connection = self.round(connection, gateway).await;
        }
    }

    /// Gives the connection back unless it broke. Exceptions are the gateway's to show.
    async fn round(&self, connection: Option<Context>, gateway: SocketAddr) -> Option<Context> {
        let mut connection = match connection {
            Some(connection) => connection,
            None => tcp::connect(gateway).await.ok()?,
        };
        for (unit, request) in self.reads {
            connection.set_slave(Slave(*unit));
            let _reply = connection.call(request.clone()).await.ok()?;
        }
        Some(connection)
    }
}
