//! `polymalloc run` and `polymalloc compare`, called as a user calls them.

mod compare;
mod run;
mod stage;
