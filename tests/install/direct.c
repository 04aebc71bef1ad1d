/* Uses the installed header, and prints the strategy of the heap that it was linked to. */
#include <polymalloc.h>
#include <stdio.h>

int main(void) { return puts(polymalloc_strategy()) < 0; }
