//! Serves connections within bounds, which `axum::serve` lacks.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::Router;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::debug;

use crate::config;

/// Those of watchers, who have a bound of their own, come on top.
const MOST_CONNECTIONS: usize = 64;
/// For a request's header, and for the next request on an idle connection.
const HEADER_LIMIT: Duration = Duration::from_secs(5);
/// A connection has this long for its request before a newcomer may take its place.
const GRACE: Duration = Duration::from_millis(100);
/// Bounds a request's header, and what is kept for a peer that does not read.
const BUFFER: usize = 16 * 1024;

/// Who is asking, as an extension of each request.
#[derive(Clone)]
pub struct Caller {
    pub address: SocketAddr,
    streams: Weak<()>,
}

impl Caller {
    /// While the result lives, the connection neither counts nor is closed for a newcomer.
    pub fn keep(&self) -> impl Send + use<> {
        self.streams.upgrade()
    }
}

struct HttpConnection {
    task: JoinHandle<()>,
    opened: Instant,
    streams: Arc<()>,
}

/// A reload that moves the HTTP address, or turns it off, closes the old connections.
impl Drop for HttpConnection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl HttpConnection {
    fn counts(&self) -> bool {
        Arc::strong_count(&self.streams) == 1
    }
}

/// At the cap, the oldest connection makes room: idle ones must not keep a health check waiting.
pub async fn serve(socket: TcpListener, settings: watch::Receiver<config::Http>, routes: Router) {
    let mut open: Vec<HttpConnection> = Vec::new();
    loop {
        let Ok((stream, address)) = socket.accept().await else {
            // Most likely out of descriptors, which trying again at once would not mend.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        if !settings.borrow().admits(address.ip()) {
            debug!(client = %address, "refused by `allow` in [http]");
            continue;
        }
        make_room(&mut open).await;
        let streams = Arc::new(());
        let peer = Caller { address, streams: Arc::downgrade(&streams) };
        let task = tokio::spawn(converse(stream, peer, settings.clone(), routes.clone()));
        open.push(HttpConnection { task, opened: Instant::now(), streams });
    }
}

async fn make_room(open: &mut Vec<HttpConnection>) {
    loop {
        open.retain(|connection| !connection.task.is_finished());
        let counted = open.iter().filter(|connection| connection.counts()).count();
        let oldest = open.iter().position(HttpConnection::counts);
        let Some(oldest) = oldest.filter(|_| counted >= MOST_CONNECTIONS) else { return };
        let due = open[oldest].opened + GRACE;
        if due > Instant::now() {
            sleep_until(due).await;
        } else {
            let mut closed = open.remove(oldest);
            closed.task.abort();
            // Its descriptor is free only once it has ended.
            let _ = (&mut closed.task).await;
        }
    }
}

async fn converse(
    stream: TcpStream,
    peer: Caller,
    mut settings: watch::Receiver<config::Http>,
    routes: Router,
) {
    let routes = TowerToHyperService::new(routes);
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(peer.clone());
        routes.call(request)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_LIMIT).max_buf_size(BUFFER);
    tokio::select! {
        biased;
        _ = settings.wait_for(|settings| !settings.admits(peer.address.ip())) => {}
        // A peer's mistake ends its connection, and concerns nobody else.
        _ = builder.serve_connection(TokioIo::new(stream), service) => {}
    }
}
