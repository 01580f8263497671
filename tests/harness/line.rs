//! Scripted slaves on a simulated serial line.

use std::ops::Deref;

use super::site::Link;
use super::{Burst, Options, Run, Site, eventually, rtu, run, sim};

/// Dropping it unplugs the line.
pub struct SimulatedLine {
    /// Declared first, so that it goes before the pty does.
    link: Option<Link>,
    wire: sim::SimulatedLine,
}

impl SimulatedLine {
    /// `slaves` gets the address and PDU of each intact frame. The line keeps a record.
    pub fn new(slaves: impl FnMut(u8, &[u8]) -> Vec<Burst> + Send + 'static) -> Self {
        Self::with(Options { record: true, ..Options::default() }, slaves)
    }

    pub fn with(
        options: Options,
        mut slaves: impl FnMut(u8, &[u8]) -> Vec<Burst> + Send + 'static,
    ) -> Self {
        let wire = sim::SimulatedLine::plug(options, move |frame| match frame {
            [address, pdu @ .., _, _] if !pdu.is_empty() && rtu(*address, pdu) == frame => {
                slaves(*address, pdu)
            }
            _ => Vec::new(),
        });
        Self { link: None, wire: wire.unwrap() }
    }

    pub fn plug_into(mut self, site: &Site, name: &str) -> Self {
        self.link = Some(site.link(name, self.path()));
        self
    }

    /// Runs a command with this line as its `--device`.
    pub fn run(&self, arguments: &str) -> Run {
        run(&format!("{arguments} --device {}", self.path().display()))
    }

    pub fn frames(&self) -> Vec<Vec<u8>> {
        self.heard().into_iter().map(|heard| heard.frame).collect()
    }

    /// For frames that get no reply, which would show that the line has heard them.
    #[track_caller]
    pub fn await_frames(&self) -> Vec<Vec<u8>> {
        eventually("the line has heard a frame", || !self.heard().is_empty());
        self.frames()
    }

    pub fn frames_to(&self, address: u8) -> Vec<Vec<u8>> {
        self.frames().into_iter().filter(|frame| frame[0] == address).collect()
    }

    pub fn pdus(&self) -> Vec<Vec<u8>> {
        self.frames().iter().map(|frame| frame[1..frame.len() - 2].to_vec()).collect()
    }
}

impl Deref for SimulatedLine {
    type Target = sim::SimulatedLine;

    fn deref(&self) -> &sim::SimulatedLine {
        &self.wire
    }
}
