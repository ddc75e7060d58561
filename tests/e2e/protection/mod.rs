//! The rate limit, cookies, the server's name and private addresses, on every path.

mod cookies;
mod differential;
mod identity;
mod private;
mod rate;

use std::ops::Range;

use rootsentry_sentinel::dns::{OPT_LEN, TC};
use rootsentry_sentinel::message::{self, Question, be16, find_opt};

const SOCKETS: &str = "";
const WORKERS: &str = "--interface eth0 --datapath xdp --no-kernel-cache";
const KERNEL: &str = "--interface eth0 --datapath xdp";

const BADCOOKIE: u16 = 23;

fn opt(reply: &[u8]) -> Option<Range<usize>> {
    find_opt(reply, Question::parse(reply).map_or(12, |question| question.end())).unwrap()
}

fn option(reply: &[u8], code: u16) -> Option<&[u8]> {
    let mut options = message::options(&reply[opt(reply)?][OPT_LEN..]);
    options.find(|option| option.0 == code).map(|(_, data)| data)
}

/// With its high bits, which are in the OPT record.
fn rcode(reply: &[u8]) -> u16 {
    u16::from(opt(reply).map_or(0, |opt| reply[opt.start + 5]) << 4 | reply[3] & 0xf)
}

fn is_truncated(reply: &[u8]) -> bool {
    be16(reply, 2).unwrap() & TC != 0
}

fn answers(reply: &[u8]) -> u16 {
    be16(reply, 6).unwrap()
}
