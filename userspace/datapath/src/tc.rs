//! Puts a tc program first on its hook, and tells whether it is still there. Whatever runs before
//! it can end a packet's way through the hook, and the filter would never see the packet.

use std::io;
use std::ops::ControlFlow;

use aya::programs::tc::{self, NlOptions, SchedClassifierLinkId, TcAttachOptions, TcHandle};
use aya::programs::{LinkOrder, TcAttachType};
use netlink_sys::protocols::NETLINK_ROUTE;

use crate::error::{Doing, Error};
use crate::link::Link;
use crate::netlink::{self, attribute, text};
use crate::{Programs, TcHook};

/// One that no other tool picks, so that detaching ours cannot remove theirs.
const HANDLE: TcHandle = TcHandle::new(0, 0x7273);
/// `struct tcmsg`.
const MESSAGE_LEN: usize = 20;
const TCA_KIND: u16 = 1;
const TCA_OPTIONS: u16 = 2;
const TCA_CHAIN: u16 = 11;
const TCA_BPF_ID: u16 = 11;
/// The parent of a clsact or an ingress qdisc.
const TC_H_CLSACT: u32 = 0xffff_fff1;

/// The hooks that the data path needs on a configured interface.
pub(crate) fn sides(is_serving: bool) -> &'static [TcAttachType] {
    if is_serving {
        &[TcAttachType::Egress]
    } else {
        &[TcAttachType::Egress, TcAttachType::Ingress]
    }
}

/// The kind of hook on which our programs can be first, and a warning if that is not `wanted`.
pub(crate) fn choose(
    link: &Link,
    sides: &[TcAttachType],
    wanted: Option<TcHook>,
) -> Result<(TcHook, Option<String>), Error> {
    let has_tcx = !tcx_programs(link.index, TcAttachType::Egress)
        .is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL));
    let refusal = |cause, remedy| Error::System {
        action: format!("attach a tc program to {}", link.name),
        cause,
        remedy,
    };
    match wanted {
        Some(TcHook::Tcx) if !has_tcx => {
            return Err(refusal("tcx needs Linux 6.6".into(), "use `--tc-hook clsact`"));
        }
        Some(TcHook::Tcx) | None if has_tcx => return Ok((TcHook::Tcx, None)),
        _ => {}
    }
    let obstacle = clsact_obstacle(link, sides);
    match obstacle.doing(format!("list the tc filters of {}", link.name), netlink::REMEDY)? {
        None => Ok((TcHook::Clsact, None)),
        Some((cause, remedy)) if has_tcx => {
            let name = &link.name;
            let warning = format!(
                "{name} uses tcx and not clsact, because {cause}; {remedy}, or leave out --tc-hook"
            );
            Ok((TcHook::Tcx, Some(warning)))
        }
        Some((cause, remedy)) => Err(refusal(cause, remedy)),
    }
}

/// The cause and the remedy.
fn clsact_obstacle(
    link: &Link,
    sides: &[TcAttachType],
) -> io::Result<Option<(String, &'static str)>> {
    if has_ingress_qdisc(link.index)? {
        let cause = "it has an `ingress` qdisc, which has no hook for leaving packets";
        return Ok(Some((cause.into(), "move its filters to a `clsact` qdisc")));
    }
    for &side in sides {
        if let Some(id) = tcx_programs(link.index, side).unwrap_or_default().first() {
            return Ok(Some((format!("tcx program {id} would run first"), "detach that")));
        }
        // The kernel lets only filters of one kind and protocol share a priority.
        if let Some(Filter { priority: 1, kind, takes_all, .. }) = first_filter(link.index, side)?
            && !(kind == "bpf" && takes_all)
        {
            let cause = format!("a `{kind}` filter has priority 1, and would run first");
            return Ok(Some((cause, "give that a priority of 2 or more")));
        }
    }
    Ok(None)
}

/// One program on one hook. It leaves when its [`Programs`] are dropped.
pub(crate) struct Hooked {
    pub(crate) name: &'static str,
    pub(crate) link: Link,
    side: TcAttachType,
    hook: TcHook,
    program_id: u32,
    link_id: Option<SchedClassifierLinkId>,
}

impl Hooked {
    pub(crate) fn new(
        programs: &mut Programs,
        name: &'static str,
        link: &Link,
        side: TcAttachType,
        hook: TcHook,
    ) -> Result<Self, Error> {
        let info = programs.classifier(name)?.info();
        let program_id = info.doing(format!("identify {name}"), "see `dmesg`")?.id();
        let mut hooked = Self { name, link: link.clone(), side, hook, program_id, link_id: None };
        hooked.attach(programs)?;
        Ok(hooked)
    }

    /// Takes the first place, from wherever it was.
    pub(crate) fn attach(&mut self, programs: &mut Programs) -> Result<(), Error> {
        let program = programs.classifier(self.name)?;
        if let Some(old) = self.link_id.take() {
            // This fails if another tool has removed it already.
            let _ = program.detach(old);
        }
        let action = format!("attach a tc program to {}", self.link.name);
        let options = match self.hook {
            TcHook::Tcx => TcAttachOptions::TcxOrder(LinkOrder::first()),
            TcHook::Clsact => {
                // If the qdisc is there already this fails harmlessly.
                let _ = tc::qdisc_add_clsact(&self.link.name);
                let first =
                    first_filter(self.link.index, self.side).doing(&action, netlink::REMEDY)?;
                // At zero the kernel chooses. Of two with one priority, the newer runs first.
                let priority = first.map_or(0, |first| first.priority.saturating_sub(1).max(1));
                TcAttachOptions::Netlink(NlOptions { priority, handle: HANDLE, classid: None })
            }
        };
        let attached = program.attach_with_options(&self.link.name, self.side, options);
        self.link_id = Some(attached.doing(action, "load the modules sch_ingress and cls_bpf")?);
        Ok(())
    }

    /// A lookup that fails says nothing of the hook.
    pub(crate) fn is_first(&self) -> bool {
        let (index, ours) = (self.link.index, Some(self.program_id));
        let tcx = tcx_programs(index, self.side);
        match self.hook {
            TcHook::Tcx => tcx.map_or(true, |programs| programs.first().copied() == ours),
            TcHook::Clsact => {
                tcx.unwrap_or_default().is_empty()
                    && !has_ingress_qdisc(index).unwrap_or(false)
                    && first_filter(index, self.side)
                        .map_or(true, |first| first.and_then(|first| first.program_id) == ours)
            }
        }
    }
}

/// A clsact filter outlives its process, so a killed daemon's may still be there.
pub(crate) fn remove_stale(link: &Link) {
    for name in ["rootsentry_out", "rootsentry_lrn", "rootsentry_tin"] {
        for &side in sides(false) {
            let _ = tc::qdisc_detach_program(&link.name, side, name);
        }
    }
}

struct Filter {
    priority: u16,
    /// Whether it is for every protocol.
    takes_all: bool,
    kind: String,
    program_id: Option<u32>,
}

fn first_filter(index: u32, side: TcAttachType) -> io::Result<Option<Filter>> {
    let parent = if side == TcAttachType::Ingress { 0xffff_fff2 } else { 0xffff_fff3 };
    let mut first = None;
    scan(libc::RTM_GETTFILTER, index, parent, |[_, _, handle, _, info], attributes| {
        // Each priority is announced by an entry with no handle. Packets begin in chain zero.
        if handle == 0 || attribute(attributes, TCA_CHAIN).and_then(number).unwrap_or(0) != 0 {
            return ControlFlow::Continue(());
        }
        let kind = text(attributes, TCA_KIND).unwrap_or_default().to_owned();
        let options = attribute(attributes, TCA_OPTIONS).filter(|_| kind == "bpf");
        first = Some(Filter {
            priority: (info >> 16) as u16,
            takes_all: u16::from_be(info as u16) == libc::ETH_P_ALL as u16,
            program_id: options.and_then(|options| number(attribute(options, TCA_BPF_ID)?)),
            kind,
        });
        ControlFlow::Break(())
    })?;
    Ok(first)
}

/// The kernel would take a filter for leaving packets there, and run it on arriving ones.
fn has_ingress_qdisc(index: u32) -> io::Result<bool> {
    let mut found = false;
    scan(libc::RTM_GETQDISC, 0, 0, |[_, of, _, parent, _], attributes| {
        found |=
            (of, parent) == (index, TC_H_CLSACT) && text(attributes, TCA_KIND) == Some("ingress");
        if found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(found)
}

/// Shows `visit` each object's `struct tcmsg`, as five words, and its attributes.
fn scan(
    kind: u16,
    index: u32,
    parent: u32,
    mut visit: impl FnMut([u32; 5], &[u8]) -> ControlFlow<()>,
) -> io::Result<()> {
    let filter = [0, index, 0, parent, 0].map(u32::to_ne_bytes).concat();
    netlink::scan(NETLINK_ROUTE, kind, &filter, |body| match body.split_at_checked(MESSAGE_LEN) {
        Some((header, attributes)) => {
            visit(std::array::from_fn(|word| number(&header[4 * word..]).unwrap_or(0)), attributes)
        }
        None => ControlFlow::Continue(()),
    })
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

/// The IDs of the programs on a tcx hook, in order. aya's query opens each program as well, which
/// takes CAP_SYS_ADMIN.
fn tcx_programs(index: u32, side: TcAttachType) -> io::Result<Vec<u32>> {
    const BPF_PROG_QUERY: libc::c_long = 16;
    /// The start of `union bpf_attr`'s `query`, and zeroes for the rest, which the kernel writes.
    #[repr(C)]
    struct Query {
        target: u32,
        attach_type: u32,
        flags: [u32; 2],
        ids: u64,
        count: u32,
        rest: [u32; 9],
    }
    // A hook holds no more.
    let mut ids = [0_u32; 64];
    let mut query = Query {
        target: index,
        attach_type: if side == TcAttachType::Ingress { 46 } else { 47 },
        flags: [0; 2],
        ids: ids.as_mut_ptr() as u64,
        count: ids.len() as u32,
        rest: [0; 9],
    };
    // SAFETY: the kernel writes only `query`, and at most `count` numbers to `ids`.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of::<Query>()) };
    if result != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(ids.into_iter().take(query.count as usize).collect())
}
