//! What the filter's cache knows of the queries that it leaves to the validator, so that a response
//! teaches it only about the query that it answers.
//!
//! A response shows its query's addresses, port and ID, but not whether that asked for AD. So each
//! query is noted under those, and a client who may have sent one unnoted teaches nothing for a while.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use rootsentry_common::arrival::{self, stir};
use rootsentry_common::internal::maps::LinkNote;
use rootsentry_common::maps::Word;
use rootsentry_ebpf::datagram::{Address, Datagram, End};
use rootsentry_ebpf::packet::Packet;

use crate::maps;
use crate::ways::Link;

/// A query that has had no response for this long is taken to be lost.
const LONGEST_WAIT_NS: u64 = 30_000_000_000;
const SUSPECT_BITS: u32 = 12;
/// Times in [`SUSPECTS`] are in units of 1.07 s.
const TICK_BITS: u32 = 30;

// The parts of a note's `state`, whose high half is the hash of its client.
const OPEN: u64 = 0xff;
const IS_NEW_CLIENT: u64 = 1 << 8;
const GENERATION_SHIFT: u32 = 9;
const GENERATION: u64 = 0xffff_ffff >> GENERATION_SHIFT << GENERATION_SHIFT;

/// The daemon sets the size. The flag aligns the notes with the CPU's cache lines.
#[map]
static ASKED: Array<Note> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// Clients that may have a query open that is not noted: the hash of one, and until when.
#[map]
static SUSPECTS: Array<Word> = Array::with_max_entries(1 << SUSPECT_BITS, 0);

/// A query that went to the validator. A later one may take the slot.
#[repr(C)]
pub struct Note {
    token: Word,
    pub time: Word,
    /// Counts the queries with this token that have had no response.
    state: Word,
    /// Its key. The shape is zero if its response must teach nothing.
    pub shape: Word,
    pub hash: Word,
    pub link: LinkNote,
}

/// What is noted of a query.
#[derive(Clone, Copy, Default)]
pub struct Asked {
    pub shape: u64,
    pub hash: u64,
    pub is_new_client: bool,
}

/// How a response stands to its note.
#[derive(Clone, Copy)]
pub struct Match(u64);

impl Match {
    /// If not, the note's query has had a response, which may really have been another query's.
    #[inline(always)]
    pub fn is_first(self) -> bool {
        self.0 & OPEN != 0
    }

    #[inline(always)]
    pub fn is_of_new_client(self) -> bool {
        self.is_first() && self.0 & IS_NEW_CLIENT != 0
    }

    /// No answer to a query from before a flush is learnt after it.
    #[inline(always)]
    pub fn is_of_generation(self, generation: u64) -> bool {
        (self.0 ^ generation << GENERATION_SHIFT) & GENERATION == 0
    }

    #[inline(always)]
    pub fn suspicion(self, now: u64) -> Suspicion {
        match suspect_slot(self.0).map(Word::get) {
            Some(slot) if now >> TICK_BITS >= slot & 0xffff_ffff => Suspicion::None,
            Some(slot) if (slot ^ self.0) >> 32 != 0 => Suspicion::Shared,
            _ => Suspicion::Own,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suspicion {
    None,
    /// Another client has the slot, and may have pushed this one out.
    Shared,
    Own,
}

/// What a query and its response have in common.
#[inline(always)]
fn token(packet: Packet, datagram: Datagram, client: End) -> Option<u64> {
    let (ends, port) = (datagram.ends(packet, client)?, datagram.port(packet, client)?);
    let id = packet.read_be16(datagram.payload())?;
    Some(arrival::token(maps::host()?.token_seed.get(), ends, port, id) | 1)
}

#[inline(always)]
fn client_hash([high, low]: Address) -> Option<u64> {
    Some(stir(stir(maps::host()?.token_seed.get(), high), low) & !0xffff_ffff)
}

#[inline(always)]
fn suspect_slot(hash: u64) -> Option<&'static Word> {
    SUSPECTS.get((hash >> (64 - SUSPECT_BITS)) as u32)
}

/// For a packet in which the validator may find a query that we cannot.
#[inline(always)]
pub fn suspect(packet: Packet, datagram: Datagram, now: u64) -> Option<()> {
    let hash = client_hash(datagram.address(packet, End::Source)?)?;
    let until = ((now + LONGEST_WAIT_NS) >> TICK_BITS) + 1;
    suspect_slot(hash).map(|slot| slot.set(hash | until & 0xffff_ffff))
}

#[inline(always)]
pub fn note(packet: Packet, datagram: Datagram, asked: Asked, now: u64) -> Option<()> {
    let token = token(packet, datagram, End::Source)?;
    let note = ASKED.get(arrival::slot(token))?;
    let state = note.state.get();
    if note.token.get() == token && state & OPEN != 0 && now < note.time.get() + LONGEST_WAIT_NS {
        // With two queries open under one port and ID, a response could be to either.
        note.shape.set(0);
        note.state.set(state + u64::from(state & OPEN != OPEN));
        return Some(());
    }
    let client = client_hash(datagram.address(packet, End::Source)?)?;
    let generation = maps::shared()?.cache_generation.get() << GENERATION_SHIFT & GENERATION;
    Link::of_query(packet, datagram)?.note(&note.link);
    note.shape.set(asked.shape);
    note.hash.set(asked.hash);
    note.time.set(now);
    note.state.set(client | generation | (u64::from(asked.is_new_client) * IS_NEW_CLIENT) | 1);
    note.token.set(token);
    Some(())
}

/// Finds the note of a leaving response, and counts one of its queries as answered.
#[inline(always)]
pub fn close(packet: Packet, datagram: Datagram) -> Option<(&'static Note, Match)> {
    let token = token(packet, datagram, End::Destination)?;
    let note = ASKED.get(arrival::slot(token)).filter(|note| note.token.get() == token)?;
    let state = note.state.get();
    note.state.set(state - u64::from(state & OPEN != 0));
    Some((note, Match(state)))
}
