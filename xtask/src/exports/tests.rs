//! Each case is a small crate before and after a change, read by the real rustdoc.

use std::fs;
use std::path::Path;

use super::docs::RUSTDOC;
use super::{Docs, breaks, differences, listing};
use crate::shell::{Run, command, workspace_root};

/// Each source is a module of the crate `upper`, since rustdoc is slow to start. What comes before
/// a `|` is a module of the crate `lower`, which it may use.
fn docs<'a>(sources: impl Iterator<Item = &'a str>) -> Docs {
    let (mut lower, mut upper) = (String::new(), String::new());
    for (number, source) in sources.enumerate() {
        let source = source.replace("lower::", &format!("lower::case{number}::"));
        let (below, above) = source.split_once('|').unwrap_or(("", &source));
        lower += &format!("pub mod case{number} {{ {below} }}\n");
        upper += &format!("pub mod case{number} {{ {above} }}\n");
    }
    let directory = tempfile::tempdir().unwrap();
    // Under sudo, the toolchain is not on the path.
    let toolchain = Path::new(env!("CARGO")).parent().unwrap();
    let path = format!("{}:/usr/bin:/bin", toolchain.display());
    let run = |program: &Path, arguments: &str| {
        let arguments = format!("--edition 2024 --crate-type lib --cfg feature=\"on\" {arguments}");
        command(program, &arguments).env("PATH", &path).current_dir(&directory).run().unwrap();
    };
    fs::write(directory.path().join("lower.rs"), lower).unwrap();
    fs::write(directory.path().join("upper.rs"), upper).unwrap();
    let rustdoc = workspace_root().join(RUSTDOC);
    run(Path::new("rustc"), "lower.rs --emit metadata --cap-lints allow");
    run(&rustdoc, "lower.rs -o .");
    run(&rustdoc, "upper.rs -o . --extern lower=liblower.rmeta");
    Docs::read(&["lower.json", "upper.json"].map(|name| directory.path().join(name))).unwrap()
}

/// A release, today's source, and a part of what must be said of the change.
type Case<'a> = (&'a str, &'a str, &'a str);

/// For each case, its breaks and how the list must change.
fn outcomes(cases: &[Case]) -> Vec<[String; 2]> {
    let (release, today) = (docs(cases.iter().map(|c| c.0)), docs(cases.iter().map(|c| c.1)));
    let reports =
        [breaks(&release, &today), differences(&listing(&release), &listing(&today), false)];
    let outcome = |number| {
        let module = format!("::case{number}::");
        reports.each_ref().map(|lines| {
            let own = lines.iter().filter(|line| line.contains(&module) || line.contains("::_::"));
            own.map(|line| line.replace(&module, "::") + "\n").collect()
        })
    };
    (0..cases.len()).map(outcome).collect()
}

fn assert_breaks(cases: &[Case]) {
    for (case, [breaks, _]) in cases.iter().zip(outcomes(cases)) {
        assert!(breaks.contains(case.2), "{case:#?}\n{breaks}");
    }
}

/// Where nothing is to be said, the list must stay as it is.
fn assert_compatible(cases: &[Case]) {
    for (case, [breaks, changes]) in cases.iter().zip(outcomes(cases)) {
        assert_eq!(breaks, "", "{case:#?}");
        assert!(changes.contains(case.2), "{case:#?}\n{changes}");
        assert_eq!(changes.is_empty(), case.2.is_empty(), "{case:#?}\n{changes}");
    }
}

#[test]
fn a_removal_is_a_break() {
    assert_breaks(&[
        ("pub struct S { pub a: u8 }", "pub struct S { pub(crate) a: u8 }", "S::a has lost"),
        (
            "pub struct S; impl S { pub fn f() {} }",
            "pub struct S; impl S { fn f() {} }",
            "S::f has lost",
        ),
        ("pub use std::fs::File;", "use std::fs::File;", "upper::File has lost"),
        ("pub fn f() {}", "fn f() {}", "upper::f has lost: fn()"),
        ("pub fn f() {}", "#[doc(hidden)] pub mod internal { pub fn f() {} }", "upper::f has lost"),
        ("#[doc(hidden)] pub fn f() {}", "", "upper::f has lost"),
        ("#[derive(Clone)] pub struct S;", "pub struct S;", "Clone"),
        ("pub trait T {} impl T for u8 {}", "pub trait T {}", "impl upper::T for u8"),
        ("pub struct S; | pub use lower::S;", "pub struct S; |", "upper::S has lost"),
        ("mod m { pub fn f() {} } pub use m::*;", "mod m {} pub use m::*;", "upper::f has lost"),
        ("pub fn f() {}", "#[cfg(feature = \"on\")] pub fn f() {}", "f now needs a feature"),
    ]);
}

#[test]
fn a_changed_signature_is_a_break() {
    assert_breaks(&[
        ("pub fn f(_: u8) {}", "pub fn f(_: u16) {}", "fn(u8)"),
        ("pub fn f(_: &u8) {}", "pub fn f(_: &'static u8) {}", "fn(&u8)"),
        ("pub fn f(_: std::io::Error) {}", "pub fn f(_: std::fmt::Error) {}", "f has lost"),
        ("pub fn f<T>(_: T) {}", "pub fn f<T: Send>(_: T) {}", "fn<T>(T)"),
        ("pub fn f(_: impl Fn(u8)) {}", "pub fn f(_: impl Fn(i8)) {}", "f has lost"),
        ("pub fn f() {}", "pub async fn f() {}", "f has lost"),
        ("pub fn f() {}", "pub unsafe fn f() {}", "f has lost"),
        ("pub const fn f() {}", "pub fn f() {}", "f has lost: const"),
        ("pub const C: u8 = 0;", "pub const C: u16 = 0;", "constant u8"),
        ("pub struct S { pub a: u8 }", "pub struct S { pub a: i8 }", "S::a has lost"),
        ("#[repr(C)] pub struct S(u8);", "pub struct S(u8);", "repr(c)"),
        ("pub enum E { A, B }", "pub enum E { B, A }", "E::A has lost: is 0"),
        (
            "const N: usize = 1; pub type A = [u8; N];",
            "const N: usize = 2; pub type A = [u8; N];",
            "[u8; 1]",
        ),
        (
            "pub struct S<T>(T); impl<T> S<T> { pub fn f() {} }",
            "pub struct S<T>(T); impl<T: Copy> S<T> { pub fn f() {} }",
            "S::f has lost",
        ),
        ("pub struct S; | pub use lower::S;", "pub struct S; | pub struct S;", "= lower::S"),
        (
            "mod m { pub struct S; impl S { pub fn g(self) {} } } pub fn f() -> m::S { m::S }",
            "mod m { pub struct S; } pub fn f() -> m::S { m::S }",
            "upper::_::S::g has lost",
        ),
    ]);
}

#[test]
fn losing_an_auto_trait_is_a_break() {
    let release = "pub struct S(u8);";
    assert_breaks(&[
        (release, "pub struct S(std::rc::Rc<u8>);", "Send"),
        (release, "pub struct S(std::cell::Cell<u8>);", "Sync"),
        (release, "pub struct S(std::marker::PhantomPinned);", "Unpin"),
        (release, "pub struct S(Box<dyn Send + Sync>);", "UnwindSafe"),
    ]);
}

#[test]
fn adding_to_what_is_exhaustive_is_a_break() {
    let release = "pub struct S { pub a: u8 }";
    assert_breaks(&[
        (release, "pub struct S { pub a: u8, pub b: u8 }", "exhaustive {a}"),
        (release, "pub struct S { pub a: u8, b: u8 }", "exhaustive {a}"),
        (release, "#[non_exhaustive] pub struct S { pub a: u8 }", "exhaustive {a}"),
        ("pub struct S(pub u8);", "pub struct S(pub u8, u8);", "exhaustive (0)"),
        ("pub struct S;", "pub struct S {}", "exhaustive"),
        ("pub enum E { A }", "pub enum E { A, B }", "exhaustive {A}"),
        ("pub enum E { A { a: u8 } }", "pub enum E { A { a: u8, b: u8 } }", "exhaustive {a}"),
    ]);
}

#[test]
fn asking_more_of_an_implementer_is_a_break() {
    assert_breaks(&[
        ("pub trait T {}", "pub trait T { fn f(&self); }", "T now requires f"),
        ("pub trait T { fn f(&self) {} }", "pub trait T { fn f(&self); }", "T now requires f"),
        ("pub trait T {}", "pub trait T { type A; }", "T now requires A"),
        ("pub trait T {}", "pub trait T: Send {}", "T has lost: trait"),
        ("pub trait T {}", "pub trait T { fn f<A>(&self) {} }", "dyn compatible"),
    ]);
}

#[test]
fn only_internal_may_be_hidden_and_it_must_be() {
    let hidden = "is #[doc(hidden)] outside";
    assert_breaks(&[
        ("", "#[doc(hidden)] pub fn f() {}", hidden),
        ("", "#[doc(hidden)] pub mod private { pub fn f() {} }", hidden),
        ("", "mod m { pub fn f() {} } #[doc(hidden)] pub use m::*;", hidden),
        ("", "pub struct S; impl S { #[doc(hidden)] pub fn f() {} }", hidden),
        ("", "pub struct S; #[doc(hidden)] impl S { pub fn f() {} }", hidden),
        ("", "pub struct S { #[doc(hidden)] pub a: u8 }", hidden),
        ("pub fn f() {}", "#[doc(hidden)] pub fn f() {}", hidden),
        ("", "pub mod internal {}", "upper::internal is not hidden"),
    ]);
}

#[test]
fn what_no_user_can_tell_changes_nothing() {
    let cases = [
        (
            "pub trait T {}",
            "pub trait T {} struct A; impl T for A {} fn f() { struct B; impl T for B {} }",
        ),
        ("pub fn f(a: u8) {}", "#[deprecated] pub fn f(b: u8) {}"),
        ("#[doc(hidden)] pub fn f() {}", "#[doc(hidden)] pub fn f() {}"),
        ("pub fn f<T: Send + Copy>() {}", "pub fn f<T: Copy>() where T: Send {}"),
        ("pub struct S { pub a: u8, b: u8 }", "pub struct S { c: i8, pub a: u8 }"),
        ("pub fn f() {} | pub use lower::f;", "pub fn f() {} | pub fn f() {}"),
        (
            "pub struct S; impl S { pub fn new() -> S { S } }",
            "mod m { pub struct T; impl T { pub fn new() -> Self { T } } } pub use m::T as S;",
        ),
        (
            "pub struct S;",
            "pub struct S;
             #[doc(hidden)] pub mod internal {
                 pub struct I;
                 pub trait T { fn f(&self) {} }
                 impl T for super::S {}
                 impl From<I> for super::S { fn from(_: I) -> Self { Self } }
             }",
        ),
    ];
    assert_compatible(&cases.map(|(release, today)| (release, today, "")));
}

#[test]
fn an_item_may_move_behind_a_re_export() {
    let user = "pub fn f(_: S) {}";
    let release = format!("pub struct S; impl S {{ pub fn g(self) {{}} }} {user}");
    let moved = "pub struct S; impl S { pub fn g(self) {} }";
    let internal = format!("#[doc(hidden)] pub mod internal {{ {moved} }}");
    assert_compatible(&[
        (&release, &format!("{moved} | pub use lower::S; {user}"), "+ lower::S"),
        (&release, &format!("pub mod a {{ {moved} }} pub use a::*; {user}"), "+ upper::a::S"),
        (&release, &format!("{internal} | pub use lower::internal::S; {user}"), ""),
    ]);
}

#[test]
fn an_addition_must_be_listed() {
    let internal = "#[doc(hidden)] pub mod internal";
    assert_compatible(&[
        ("", "pub fn f() {}", "+ upper::f: fn()"),
        ("pub fn f() {}", "pub const fn f() {}", "+ upper::f: const; fn()"),
        ("pub struct S;", "#[derive(Clone)] pub struct S;", "impl Clone"),
        ("pub trait T {}", "pub trait T { fn f(&self) {} }", "+ upper::T::f"),
        ("", "pub trait T { fn f(&self); }", "requires f"),
        ("#[non_exhaustive] pub enum E { A }", "#[non_exhaustive] pub enum E { A, B }", "E::B"),
        ("#[non_exhaustive] pub struct S {}", "pub struct S { pub a: u8 }", "S::a"),
        ("", &format!("{internal} {{ pub fn f() {{}} }} pub use internal::*;"), "+ upper::f"),
        (
            "pub struct S;",
            &format!("pub struct S; {internal} {{ impl super::S {{ pub fn f() {{}} }} }}"),
            "+ upper::S::f",
        ),
    ]);
    let leak = format!("{internal} {{ pub struct I(pub u8); }} pub fn f(_: internal::I) {{}}");
    assert_compatible(&[("", &leak, "+ upper::_::I::0")]);
}

#[test]
fn under_an_unknown_format_the_list_still_holds_every_name() {
    assert_eq!(differences("a::f: fn()", "a::f: new form\na::g: fn()", true), ["+ a::g"]);
}
