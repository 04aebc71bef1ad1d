# What is built for: this machine, or with `make TARGET=...` one of PORTS. See docs/ports.md.

PORTS := x86_64-unknown-linux-gnu aarch64-unknown-linux-gnu x86_64-unknown-linux-musl
# Other tools leave a TARGET in the environment.
PORT := $(if $(filter command line,$(origin TARGET)),$(TARGET))
TOOLCHAINS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/polymalloc-toolchains
HOST_CC := $(CC)

ifeq ($(PORT),)

OUT := target
OBJCOPY ?= objcopy
export CARGO_TARGET_DIR := $(CURDIR)/target

else

$(if $(filter $(PORT),$(PORTS)),,$(error TARGET is one of $(PORTS), not $(PORT)))
$(if $(wildcard $(TOOLCHAINS)/rust/lib/rustlib/x86_64-unknown-linux-musl),,$(error run scripts/toolchains.sh first))

OUT := target/ports/$(PORT)
override CC := $(TOOLCHAINS)/bin/$(PORT)-cc
override CXX := $(TOOLCHAINS)/bin/$(PORT)-c++
OBJCOPY := $(TOOLCHAINS)/bin/$(PORT)-objcopy
override CARGO := $(TOOLCHAINS)/rust/bin/cargo
export RUSTC := $(TOOLCHAINS)/rust/bin/rustc
export CARGO_TARGET_DIR := $(CURDIR)/target/ports
export CARGO_BUILD_TARGET := $(PORT)
# Every port's linker is named every time: build scripts use the first, and a change would rebuild everything.
$(foreach port,$(PORTS),$(eval export CARGO_TARGET_$(shell echo $(port) | tr a-z- A-Z_)_LINKER := $(TOOLCHAINS)/bin/$(port)-cc))
# Rust makes static programs for musl unless it is told otherwise, and those can load no library.
export CARGO_TARGET_X86_64_UNKNOWN_LINUX_MUSL_RUSTFLAGS := -Ctarget-feature=-crt-static

# Test programs name the port's own loader and libraries, so that they run on those and not on this machine's.
RUNTIME := $(TOOLCHAINS)/$(PORT)/runtime
LDFLAGS += -Wl,--disable-new-dtags,-rpath,$(RUNTIME)
ifneq ($(filter %-gnu,$(PORT)),)
LDFLAGS += -Wl,--dynamic-linker=$(RUNTIME)/ld.so
STATIC_LIBS := -ldl -lrt
else
# GCC's runtime refers to these weakly, as it would on glibc.
STATIC_LIBS := $(addprefix -upthread_,once key_create getspecific setspecific mutex_lock mutex_unlock cond_wait cond_broadcast)
# Rust's runtime names the unwinder, though the library never unwinds. A musl-gcc on a glibc system has none to link.
ALSO_WEAK := --weaken-symbol='_Unwind_*'
endif
# What starts a program that names the usual loader.
RUNNER := $(if $(filter aarch64-%,$(PORT)),qemu-aarch64 $(RUNTIME)/ld.so --library-path $(RUNTIME))
# Programs that are ruled out whole are not built.
RULED_OUT := $(shell sed -n 's|^\([a-z][^ ]*\)/\*$$|\1|p' c_tests/ports/$(PORT).txt)
CONTRACT_OPTIONS := -t $(PORT) $(addprefix -p ,$(PAGE))

endif
