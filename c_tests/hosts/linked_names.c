/* A program that is linked to a library whose variables have course names. */
#include "harness.h"

/* Compiled as a program is, so on x86-64 the loader copies these three into it. */
extern char xfree;
extern int mymalloc;
extern const long myfree[3];
long answer(void), xmalloc(long);

TEST(the_program_and_the_library_share_the_librarys_variables) {
    CHECK(xfree == 'x' && mymalloc == 5 && myfree[1] == 10);
    CHECK(answer() == 5 && mymalloc == 6 && xmalloc(1) == 6);
}
