//! Metrics, health, the status page and the monitor's stream, over HTTP.
//! Nothing here changes anything.

mod monitor;
mod server;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::config;
use crate::telemetry::Telemetry;

/// The page's files: path, type and text.
const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/status.css", "text/css; charset=utf-8", include_str!("page/status.css")),
    ("/status.js", SCRIPT, include_str!("page/status.js")),
    ("/view.js", SCRIPT, include_str!("page/view.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
];
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Nothing inline, nothing from elsewhere, and no way for a script to turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

/// Never returns.
pub async fn serve(
    socket: TcpListener,
    settings: watch::Receiver<config::Http>,
    telemetry: Arc<Telemetry>,
) {
    let mut routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(health))
        .route("/api/status", get(status))
        .route("/api/monitor", get(monitor::stream));
    for (path, kind, text) in FILES {
        routes = routes.route(path, get(([(header::CONTENT_TYPE, kind)], text)));
    }
    let missing = (StatusCode::NOT_FOUND, "not found: try /, /api/status, /metrics or /healthz\n");
    let routes = routes.fallback(missing).layer(map_response(guarded));
    server::serve(socket, settings, routes.with_state(telemetry)).await;
}

async fn guarded(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn status(State(telemetry): State<Arc<Telemetry>>) -> Response {
    match serde_json::to_string(&telemetry.status()) {
        Ok(text) => ([(header::CONTENT_TYPE, "application/json")], text + "\n").into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

async fn metrics(State(telemetry): State<Arc<Telemetry>>) -> Response {
    match telemetry.metrics() {
        Ok(text) => ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
            .into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

async fn health(State(telemetry): State<Arc<Telemetry>>) -> (StatusCode, String) {
    match telemetry.ports_down().as_slice() {
        [] => (StatusCode::OK, "ok\n".to_owned()),
        down => (StatusCode::SERVICE_UNAVAILABLE, format!("port not open: {}\n", down.join(", "))),
    }
}
