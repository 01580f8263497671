//! Devices on the network that hang up early, and answer all the same.

mod remote;
mod support;

use remote::Step::{HangUp, Pause, Send};
use remote::*;
use support::*;

#[test]
fn a_device_that_hangs_up_a_moment_after_each_reply_gets_its_writes_and_each_once() {
    for moment in [20, 150] {
        let remote = Remote::tcp(move |asked| vec![Send(asked.reply()), Pause(ms(moment)), HangUp]);
        let (_site, gateway) = remote.gateway("");
        let mut client = gateway.client();
        let is_confirmed = |offset: &u16| {
            client.ask(1, &read(0, 1));
            client.ask(1, &write(*offset, 1)) == write(*offset, 1)
        };
        let confirmed = (0..12).filter(is_confirmed).count();
        assert!(confirmed >= 8, "{confirmed}");
        assert_eq!(remote.asked().iter().filter(|asked| asked.pdu[0] == 6).count(), confirmed);
        gateway.await_log("hangs up after each reply");
    }
}
