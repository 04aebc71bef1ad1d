#ifndef COURSES_EXPECT_H
#define COURSES_EXPECT_H

#include <stdio.h>
#include <stdlib.h>

#define EXPECT(claim) ((claim) ? (void)0 : (printf("%s:%d: FAILED: %s\n", __FILE__, __LINE__, #claim), exit(1)))

#endif
