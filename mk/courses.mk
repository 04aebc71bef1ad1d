# The generated headers.

.PHONY: headers

headers:
	POLYMALLOC_WRITE_HEADERS=1 $(CARGO) test --locked --test headers
