# The polymalloc command.

CLI := $(RELEASE)/polymalloc
SONAME := libpolymalloc.so.0

ALL += $(CLI)

$(CLI): $(LIB) FORCE
	$(CARGO) build --locked --release --package polymalloc-cli

# A program linked with -lpolymalloc asks the loader for the soname. The link does not wait for the
# library, which waits for it, so that whatever needs $(LIB) has both.
$(LIB): | soname
.PHONY: soname
soname:
	@mkdir -p $(RELEASE) && ln -sfn $(notdir $(LIB)) $(RELEASE)/$(SONAME)
