//! The name, help and labels of every metric. `docs/metrics.md` is their reference.

use prometheus::core::Collector;
use prometheus::{
    CounterVec, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec,
    Opts, Registry, Result,
};

/// From a quick slave at a high rate to a long wait in the queue, in seconds.
const BUCKETS: [f64; 13] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

trait Family: Collector + Clone + 'static {
    fn create(opts: Opts, labels: &[&str]) -> Result<Self>;
}

macro_rules! family {
    ($($kind:ty: |$opts:ident, $labels:pat_param| $create:expr;)*) => {
        $(impl Family for $kind {
            fn create($opts: Opts, $labels: &[&str]) -> Result<Self> {
                $create
            }
        })*
    };
}

family! {
    IntCounter: |opts, _| Self::with_opts(opts);
    IntGauge: |opts, _| Self::with_opts(opts);
    IntCounterVec: |opts, labels| Self::new(opts, labels);
    IntGaugeVec: |opts, labels| Self::new(opts, labels);
    CounterVec: |opts, labels| Self::new(opts, labels);
    HistogramVec: |opts, labels| Self::new(HistogramOpts::from(opts).buckets(BUCKETS.to_vec()), labels);
}

/// Each metric is named `rtugate_` and its field.
macro_rules! families {
    ($($name:ident: $kind:ty [$($label:ident),*] $help:literal,)*) => {
        pub struct Families {
            $(pub $name: $kind,)*
        }

        impl Families {
            #[cfg(test)]
            pub const NAMES: &[&str] = &[$(concat!("rtugate_", stringify!($name))),*];

            pub fn register(registry: &Registry) -> Result<Self> {
                $(
                    let opts = Opts::new(concat!("rtugate_", stringify!($name)), $help);
                    let $name = <$kind as Family>::create(opts, &[$(stringify!($label)),*])?;
                    registry.register(Box::new($name.clone()))?;
                )*
                Ok(Self { $($name),* })
            }
        }
    };
}

families! {
    requests_total: IntCounterVec [bus, unit, function, outcome] "Requests, by how they ended.",
    request_duration_seconds: HistogramVec [bus, unit] "What the client waited.",
    refusals_total: IntCounterVec [listener, reason] "Requests that were not let through to a bus.",
    queue_wait_seconds: HistogramVec [bus] "How long requests waited for the line.",
    queue_length: IntGaugeVec [bus] "Requests that wait for the line.",
    shared_replies_total: IntCounterVec [bus, source] "Reads answered without a transaction of their own.",
    retries_total: IntCounterVec [bus, address] "Requests that were sent again.",
    slave_info: IntGaugeVec [bus, unit, address, name] "The configured slaves.",
    slave_up: IntGaugeVec [bus, address] "1 once the slave has answered, 0 while it is offline.",
    slave_state: IntGaugeVec [bus, address, state] "1 for the state that the slave is in.",
    slave_prompt: IntGaugeVec [bus, address] "1 while a frame that the slave misses costs only one timeout.",
    slave_owed_replies: IntGaugeVec [bus, address] "Replies that have not come, and still may.",
    slave_ignored_requests: IntGaugeVec [bus, address] "Requests that the slave never answers, although it answers others.",
    slave_waits_total: IntCounterVec [bus, address, reason] "Times that the gateway held a request back.",
    slave_wait_seconds_total: CounterVec [bus, address, reason] "Time for which the gateway held requests back.",
    slave_response_seconds: HistogramVec [bus, address] "From the request's last byte to the reply's first.",
    slave_exceptions_total: IntCounterVec [bus, address, code] "Exception replies from slaves.",
    line_errors_total: IntCounterVec [bus, address, kind] "Faults on the line.",
    odd_replies_total: IntCounterVec [bus, address, key] "Line errors that another value of one key would cure.",
    bus_up: IntGaugeVec [bus] "1 while the serial port is open, or the device is connected.",
    bus_outage: IntGaugeVec [bus, cause] "1 while the bus is down for this cause.",
    bus_losses_total: IntCounterVec [bus] "Times that the open port failed, or the device went away.",
    bus_reopens_total: IntCounterVec [bus] "Times that the link was opened again because nothing was received.",
    bus_background_seconds_total: CounterVec [bus] "The part of the busy time that `read_ahead` spent on refreshing.",
    bus_busy_seconds_total: CounterVec [bus] "Time for which transactions held the line.",
    bus_bytes_total: IntCounterVec [bus, direction] "Bytes on the line.",
    listener_up: IntGaugeVec [listener] "1 once the listener has its address.",
    clients: IntGaugeVec [listener] "Connected clients.",
    connections_total: IntCounterVec [listener] "Clients that were accepted.",
    disconnects_total: IntCounterVec [listener, reason] "Clients that left or were closed.",
    rejections_total: IntCounterVec [listener, reason] "Connections and datagrams that were turned away.",
    tls_certificate_expiry_timestamp_seconds: IntGaugeVec [listener, certificate] "When a certificate expires.",
    config_last_reload_successful: IntGauge [] "0 if the last reload failed.",
    log_dropped_lines_total: IntCounter [] "Log lines that were lost because nobody read them.",
    build_info: IntGaugeVec [version] "The running version.",
}
