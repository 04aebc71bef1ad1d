/* The loader allocates this for each thread that uses it, and frees it with the thread's stack. */
static __thread char storage[6 << 20];

void *use_storage(void *unused) {
    (void)unused;
    return storage;
}
