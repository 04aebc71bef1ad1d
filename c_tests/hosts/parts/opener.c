/* A library whose constructor opens a plugin, as the program starts. The plugin needs one that has yet to start. */
#include <dlfcn.h>

#ifndef RTLD_DEEPBIND
#define RTLD_DEEPBIND 0
#endif

void *early_plugin;

__attribute__((constructor)) static void start(void) { early_plugin = dlopen(PLUGIN, RTLD_NOW | RTLD_DEEPBIND); }
