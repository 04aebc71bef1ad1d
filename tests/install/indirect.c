/* Names no symbol of the library and allocates only through libc, so a linker is tempted to drop it. */
#include <stdio.h>
#include <string.h>

int main(void) { return puts(strdup("copied")) < 0; }
