# The libraries that the tests in c_tests/hosts/ load, each built in the way that its test is about.

HOSTS := $(CONTRACT)/hosts
HOST_PARTS := c_tests/hosts/parts
HOST_LIBRARY = mkdir -p $(@D) && $(CC) $(CFLAGS) $(CONTRACT_FLAGS) $(LDFLAGS) -shared -o $@ $< $(HOW)

contract-programs: $(addprefix $(HOSTS)/,allocator.so runtime_1.so runtime_2.so \
	variables_5.so variables_7.so variables_bare.so variables_idle.so trader_lazy.so trader_now.so trader_allocator.so)

$(HOSTS)/allocator.so: $(HOST_PARTS)/allocator.c
	$(HOST_LIBRARY)
$(HOSTS)/own_malloc: $(HOSTS)/parts/allocator.o
$(HOSTS)/own_malloc $(HOSTS)/addresses $(HOSTS)/many_libraries: private LDFLAGS += -rdynamic

$(HOSTS)/variables_5.so: HOW = -DTAG=5 -fno-plt -Wl,-z,now,-z,relro,-soname,'$(abspath $@)'
$(HOSTS)/variables_7.so: HOW = -DTAG=7 -Wl,-z,lazy,--hash-style=sysv
$(HOSTS)/variables_bare.so: HOW = -DTAG=9 -nostartfiles
$(HOSTS)/variables_idle.so: HOW = -DTAG=9 -nostartfiles -Dconstructor=unused
$(HOSTS)/variables_%.so: $(HOST_PARTS)/variables.c
	$(HOST_LIBRARY)
$(HOSTS)/many_libraries: | $(HOSTS)/bundle_20.so $(HOSTS)/bundle_80.so
$(HOSTS)/bundle_%.so: private HOW = -DTAG=5 -Wl,--no-as-needed $(addprefix $(abspath $@).,$(shell seq $*))
$(HOSTS)/bundle_%.so: $(HOST_PARTS)/variables.c $(HOSTS)/variables_7.so
	for copy in $$(seq $*); do cp $(HOSTS)/variables_7.so $@.$$copy; done
	$(HOST_LIBRARY)
$(HOSTS)/linked_names.o: CONTRACT_FLAGS += -fPIE
$(HOSTS)/linked_names: $(HOSTS)/variables_5.so

$(HOSTS)/trader_lazy.so: HOW = -Wl,-z,lazy
$(HOSTS)/trader_now.so: HOW = -fno-plt -Wl,-z,now,-z,relro
$(HOSTS)/trader_allocator.so: private HOW = $(abspath $(HOSTS)/allocator.so)
$(HOSTS)/trader_allocator.so: $(HOSTS)/allocator.so
$(HOSTS)/trader_needy.so: private HOW = -Wl,--no-as-needed $(HOSTS)/variables_5.so
$(HOSTS)/trader_needy.so: $(HOSTS)/variables_5.so
$(HOSTS)/trader_%.so: $(HOST_PARTS)/trader.c
	$(HOST_LIBRARY)

# The loader starts the libraries of a program from the last to the first.
$(HOSTS)/opener.so: private HOW = -DPLUGIN='"$(abspath $(HOSTS)/trader_needy.so)"' -Wl,-soname,'$(abspath $@)' -ldl
$(HOSTS)/opener.so: $(HOST_PARTS)/opener.c $(HOSTS)/trader_needy.so
	$(HOST_LIBRARY)
$(HOSTS)/early_plugin: private LDFLAGS += -Wl,--no-as-needed
$(HOSTS)/early_plugin: $(HOSTS)/variables_5.so $(HOSTS)/opener.so

$(HOSTS)/runtime_%.so: $(CONTRACT)/abi/plugin.so.o
	mkdir -p $(@D) && $(CXX) $(LDFLAGS) -shared -static-libstdc++ -Wl,--strip-debug -o $@ $<

CONTRACT_PROGRAMS += hosts/copies.embedded
contract-programs: $(HOSTS)/copies.embedded
$(HOSTS)/copies.embedded: $(HOSTS)/copies.o $(HARNESS) $(STATIC_LIB)
	$(CC) $(LDFLAGS) -pthread -Wl,--gc-sections,--strip-debug -o $@ $^ -ldl

$(HOSTS)/resolver.so: HOW = -DNAME=kept_by_library -Wl,-z,now,-soname,'$(abspath $@)'
$(HOSTS)/resolver.so: $(HOST_PARTS)/resolver.c
	$(HOST_LIBRARY)
$(HOSTS)/resolvers: $(HOSTS)/resolver.so

# The plugin uses the crate as a dependent would: without the C names, and without our link arguments.
PLUGIN_BUILD := $(OUT)/plugin
PLUGIN_CRATES := $(PLUGIN_BUILD)/$(PORT)/release
contract-programs: $(HOSTS)/plugin.so
$(PLUGIN_CRATES)/libpolymalloc.rlib: FORCE
	MAKEFLAGS= $(CARGO) rustc --quiet --locked --release --lib --crate-type rlib --no-default-features --target-dir $(PLUGIN_BUILD)
$(HOSTS)/plugin.so: $(HOST_PARTS)/plugin.rs $(PLUGIN_CRATES)/libpolymalloc.rlib
	mkdir -p $(@D) && MAKEFLAGS= $(or $(RUSTC),rustc) --edition 2024 --crate-type cdylib -D warnings -C opt-level=1 -C panic=abort \
		-C lto -C strip=debuginfo $(if $(PORT),--target $(PORT) -C linker=$(CC) -C target-feature=-crt-static) \
		-L $(PLUGIN_CRATES)/deps --extern polymalloc=$(PLUGIN_CRATES)/libpolymalloc.rlib -o $@ $<
