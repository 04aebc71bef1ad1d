//! A program that depends on the git repository. Under a limit, only polymalloc refuses its reservation.

#[global_allocator]
static HEAP: polymalloc::Polymalloc = polymalloc::Polymalloc;

fn main() {
    let words: Vec<String> = (0..100_000).map(|number| number.to_string()).collect();
    let mut large = Vec::<u8>::new();
    let granted = large.try_reserve(256 << 20).is_ok();
    std::hint::black_box(&large);
    println!("{} {granted}", words.concat().len());
}
