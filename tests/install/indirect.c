/* Names no symbol of the library and allocates only through libc, so a linker is tempted to drop it. */
#define _GNU_SOURCE
#include <stdio.h>

int main(void) {
    char *text;
    return puts(asprintf(&text, "%*s", 40 << 20, "") < 0 ? "refused" : "granted") < 0;
}
