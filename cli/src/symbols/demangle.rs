//! C++ and Rust names as their source has them.

use std::borrow::Cow;
use std::fmt::{self, Write};

/// A mangled name refers back to its own parts, so a short one can stand for gigabytes.
const LONGEST: usize = 8 << 10;

struct Bounded(String);

impl Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.push_str(text);
        if self.0.len() > LONGEST { Err(fmt::Error) } else { Ok(()) }
    }
}

/// A name that is not mangled stays as it is, and a very long one is cut.
pub fn demangled(name: Cow<str>) -> String {
    // The C++ demangler would also take a C function called `f` for the type `float`.
    if !name.starts_with("_Z") && !name.starts_with("_R") {
        return name.into();
    }
    let mut text = Bounded(String::new());
    let outcome = match rustc_demangle::try_demangle(&name) {
        Ok(rust) => write!(text, "{rust:#}"),
        Err(_) => cpp_demangle::Symbol::new(&*name)
            .map_err(|_| fmt::Error)
            .and_then(|symbol| symbol.structured_demangle(&mut text, &Default::default())),
    };
    match outcome {
        _ if text.0.len() > LONGEST => text.0 + "…",
        Ok(()) => text.0,
        Err(_) => name.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_stands_for_gigabytes_is_cut() {
        // Each parameter is a template of ten of the one before.
        let levels = ('0'..='9').map(|before| format!("S_I{}E", format!("S{before}_").repeat(10)));
        let name = demangled(format!("_Z1f1PIiE{}", String::from_iter(levels)).into());
        assert!(
            name.starts_with("f(P<int>, P<P<int>, P<int>,")
                && name.ends_with('…')
                && name.len() < 2 * LONGEST
        );
    }
}
