//! The real program, on simulated lines and devices. Each module has one topic.

#[path = "../harness/mod.rs"]
mod harness;

mod access;
mod bound;
mod clients;
mod cures;
mod demo;
mod doctor;
mod fitting;
mod forwarding;
mod health;
mod http;
mod impatient;
mod import_mbusd;
mod listening;
mod maps;
mod master;
mod mbap_length;
mod monitor;
mod network;
mod port;
mod read_write;
mod receivers;
mod recipes;
mod released;
mod reload;
mod scan;
mod service;
mod setup;
mod status;
mod tls;
