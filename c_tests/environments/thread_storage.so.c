/* More thread-local storage than the loader keeps in reserve. */
#include <string.h>

static __thread _Alignas(256) char storage[100000];

void touch_storage(void) { memset(storage, 1, sizeof storage); }
