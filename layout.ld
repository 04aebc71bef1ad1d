/* Keeps what every process runs and writes close together, at the end of the code and the start of the data.
 * The kernel maps 64 KiB of a file at each fault, so scattered code makes all of the library resident,
 * and each page of data that is touched costs every process a fault.
 *
 * A section goes to the first pattern that it matches. A name that goes stale costs memory, and nothing else.
 * `valgrind --tool=callgrind --demangle=no` lists the functions that a program runs. */
SECTIONS {
  .text.seldom : {
    *(.text.*4heap6survey* .text.*4heap6verify* .text.*4heap4fork* .text.*4heap7outside* .text.*4heap5pause*)
    *(.text.*4heap8identify*6around* .text.*4heap8identify*7is_free* .text.*4heap8identify*8fault_of*)
    *(.text.*4heap8identify*8diagnose* .text.*at_any_cost* .text.*in_extremity* .text.*after_fork* .text.*4bury*)
    *(.text.*10polymalloc6checks* .text.*7process7checked* .text.*7process7guarded* .text.*7process5early*)
    *(.text.*5arena5annex* .text.*add_annex* .text.*find_annex* .text.*start_if_due* .text.*6purger3run*)
    *(.text.*6config*Settings3set* .text.*6config*parse_* .text.*3abi8mallinfo* .text.*6routes7reroute*)
  }
  /* What a program runs once it has large blocks, or gives memory back. */
  .text.later : {
    *(.text.*4heap6mapped* .text.*4heap6resize* .text.*5arena8mappings* .text.*strategy*forest* .text.*structures5buddy*)
    *(.text.*4heap6giving* .text.*4heap7tending*steal_closed* .text.*4heap7tending*close_caches* .text.*4heap7tending*reclaim*)
    *(.text.*4heap5large* .text.*allocate_large* .text.*4heap8identify* .text.*5arena7lending*give_back*)
    *(.text.*5arena7lending*take_back* .text.*5arena7backing*discard* .text.*5arena5stock* .text.*5Pages9surrender*)
    *(.text.*4heap4free*GT?4free* .text.*4slow6resize* .text.*4slow8free_for* .text.*11has_changed* .text.*discard_arrays*)
  }
  .init : { KEEP(*(SORT_NONE(.init))) }
  .fini : { KEEP(*(SORT_NONE(.fini))) }
  .plt : { *(.plt) *(.iplt) }
  .text.fast : SUBALIGN(64) {
    *(.text.malloc .text.__libc_malloc .text.free .text.__libc_free .text.calloc .text.__libc_calloc)
    *(.text.realloc .text.__libc_realloc .text.*7process4fast* .text.*3abi3cxx3new*)
    *(.text._Znwm .text._Znam .text._ZdlPv .text._ZdaPv .text._ZdlPvm .text._ZdaPvm)
  }
  .text.heap : {
    *crtbegin*.o(.text) *libc_nonshared.a:*(.text)
    *(.text.*ARGV_INIT_ARRAY* .text.*3std4sync4once* .text.*4sync4once*futex* .text.*9once_lock* .text._ZN4core3ops8function*)
    *(.text.*CONSTRUCTOR* .text.*DESTRUCTOR* .text.*AT_EXIT* .text.*__gmon_start__* .text.*3abi7loading*)
    *(.text.*3abi6advice* .text.*3abi6routes* .text.*7binding10correction* .text.*7binding5State5visit* .text.*4host6loader7iterate*)
    *(.text.*4host6object* .text.*3abi12deep_binding4note* .text.*from_bytes_until_nul* .text.*filter..Filter*5count*)
    *(.text.*6Loader13came_at_start* .text.*6Loader4find* .text.*6Loader4hold* .text.*6Loader8for_each*)
    *(.text.*7process4slow* .text.*7process7threads* .text.*7process8observer4tick* .text.*7process9lifecycle*)
    *(.text.*6purger5allow* .text.*10polymalloc4heap* .text.*10polymalloc5arena* .text.*10polymalloc8strategy*)
    *(.text.*4host5clock* .text.*10polymalloc2os4lock* .text.*10polymalloc2os5futex* .text.*10polymalloc2os6memory*)
    *(.text.*reallocarray .text.malloc_usable_size .text.posix_memalign .text.aligned_alloc)
  }
} INSERT AFTER .text;

SECTIONS {
  .bss.heap : {
    *crtbegin*.o(.bss)
    *(.bss.*10polymalloc5fault* .bss.*10polymalloc2os* .bss.*3abi3cxx* .bss.*3abi6advice* .bss.*3abi7loading*)
    *(.bss.*3abi8standing* .bss.*3abi12deep_binding* .bss.*7process9lifecycle* .bss.*3abi9fork_gate*)
    *(.bss.*7binding5STATE* .bss.*7process5early* .bss.*7process5forks* .bss.*7process6purger*)
    *(.bss.*7process7records* .bss.*7process8observer* .bss.*8sampling8SAMPLING* .bss.*8instance4FAST* .bss.*KNOWS_FAMILIES*)
    *(.bss.*SIZED_FREE_IS_SPECIAL* .bss.*8instance4HEAP*)
  }
} INSERT BEFORE .bss;
