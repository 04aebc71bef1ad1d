/* Keeps what every process runs and writes close together, at the end of the code and the start of the data.
 * The kernel maps 64 KiB of a file at each fault, so scattered code makes all of the library resident,
 * and each page of data that is touched costs every process a fault. */
SECTIONS {
  .text.seldom : {
    *(.text.*polymalloc4heap7checked* .text.*polymalloc4heap6survey* .text.*polymalloc*strategy*walk*)
    *(.text.*polymalloc*strategy*buddy* .text.*polymalloc*strategy*forest* .text.*polymalloc*structures*buddy*)
    *(.text.*polymalloc*strategy*slab* .text.*polymalloc*strategy*pool* .text.*polymalloc*abi*courses*)
    *(.text.*polymalloc*7courses* .text.*polymalloc*abi*info*)
    *(.text.*report5watch*write_* .text.*report5watch4save* .text.*report5watch*sampled* .text.*report5watch*finish*)
    *(.text.*report5watch*complain* .text.*report5watch*new_peak* .text.*report5watch5start*closure*)
    *(.text.*polymalloc6config*Settings3set* .text.*polymalloc6config*parse_* .text.*polymalloc*expect_unwritten*)
    *(.text.*polymalloc4heap8identify6around* .text.*polymalloc4heap8identify7is_free* .text.*polymalloc*after_fork*)
  }
  .init : { KEEP(*(SORT_NONE(.init))) }
  .fini : { KEEP(*(SORT_NONE(.fini))) }
  .plt : { *(.plt) *(.iplt) }
  .text.fast : SUBALIGN(64) {
    *(.text.malloc .text.__libc_malloc .text.free .text.__libc_free .text.cfree .text.free_*sized)
    *(.text.calloc .text.__libc_calloc .text.realloc .text.__libc_realloc .text._Zn[wa]m* .text._Zd[la]Pv*)
  }
  .text.heap : {
    *crtbegin*.o(.text) *libc_nonshared.a:*(.text)
    *(.text.*ARGV_INIT_ARRAY* .text.*3std4sync4once* .text.*4sync4once*futex* .text.*9once_lock*)
    *(.text._ZN4core3ops8function* .text.*polymalloc6report5watch*)
    *(.text.*polymalloc*CONSTRUCTOR* .text.*polymalloc*DESTRUCTOR* .text.*10polymalloc3abi*)
    *(.text.*10polymalloc6config* .text.*polymalloc*heap* .text.*polymalloc*arena*)
    *(.text.*10polymalloc2os[0-9]buffer* .text.*10polymalloc2os[0-9]memory* .text.*10polymalloc2os[0-9]lock*)
    *(.text.*10polymalloc2os[0-9]futex* .text.*10polymalloc2os[0-9]process* .text.*10polymalloc2os[0-9]thread*)
    *(.text.*polymalloc*strategy* .text.*10polymalloc10structures*)
    *(.text.*alloc .text.*align .text.*alloc_usable_size .text.*reallocarray)
  }
} INSERT AFTER .text;

SECTIONS {
  .bss.heap : {
    *crtbegin*.o(.bss)
    *(.bss.*polymalloc*ARENA* .bss.*polymalloc*SECRET* .bss.*polymalloc5fault* .bss.*polymalloc2os*RETIRED*)
    *(.bss.*polymalloc4heap7threads* .bss.*polymalloc4heap8observer*)
    *(.bss.*polymalloc4heap6sizing* .bss.*polymalloc4heap6blocks* .bss.*polymalloc4heap6purger* .bss.*ARG[CV]*)
    *(.bss.*polymalloc6report5watch*)
    /* What may reach into a new page is written before it is read, or that page would fault twice. */
    *(.bss.*polymalloc4heap9lifecycle*)
    *(.bss.*polymalloc*BUCKET*)
    *(.bss.*polymalloc4heap4bins*)
  }
} INSERT BEFORE .bss;
