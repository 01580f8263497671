//! The oracle: a gateway that remembers nothing, and so can lock nobody out.

use std::time::Duration;

use super::Site;
use super::devices::Before;
use crate::bus::tests::ms;
use crate::protocol::rtu;
use crate::protocol::timing::Speed;

/// Serves the site's hubs until `end`, first come first served.
pub fn run(site: &mut Site, speed: Speed, timeout: Duration, end: Duration) {
    let (mut free_at, mut last_byte, mut unanswered) = (ms(0), ms(0), None);
    while let Some(hub) =
        site.hubs.iter_mut().min_by_key(|hub| hub.asks_at).filter(|_| free_at < end)
    {
        let at = hub.asks_at.unwrap().max(free_at);
        let (unit, request) = (hub.poll().unit, &hub.poll().request);
        let device = &mut site.devices[usize::from(unit) - 1];
        let frames = device.hear(request, Before { at, silence: at - last_byte, unanswered });
        last_byte = at + speed.wire_time(request.len() + rtu::OVERHEAD);
        let reply = frames.first().filter(|(delay, _)| *delay < timeout);
        let done = match reply {
            Some((delay, frame)) => {
                last_byte += speed.t35() + *delay + speed.wire_time(frame.len());
                last_byte
            }
            None => last_byte + timeout,
        };
        let pdu = reply.and_then(|(_, frame)| rtu::decode(frame));
        hub.done(pdu.is_some_and(|(_, pdu)| pdu == device.reply(request)), done);
        (free_at, unanswered) = (done + speed.t35(), reply.is_none().then_some(unit));
    }
}
