//! Packet access and header parsing for the eBPF programs in `bin/`.

#![no_std]
#![feature(asm_experimental_arch)]

pub mod atomic;
pub mod datagram;
pub mod message;
pub mod network;
pub mod packet;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier rejects a program that can reach this loop, so a possible panic fails the tests.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
