/* Under POLYMALLOC_CHECK=sampled, a fault that is not at a guard goes where it would have gone without us. */
#include "misuse.h"

#include <setjmp.h>

static char *closed;
static sigjmp_buf resume;
static struct sigaction replaced;
static volatile int calls;
/* What this program installed last. */
static void *theirs = SIG_DFL;

static void *current_handler(void) {
    struct sigaction action;
    CHECK(sigaction(SIGSEGV, NULL, &action) == 0);
    return (void *)action.sa_sigaction;
}

static void await_our_handler(void) {
    for (size_t round = 0; round < ROUNDS && (round % 1000 || current_handler() == theirs); round++)
        free(must(malloc(40)));
    CHECK(current_handler() != theirs);
}

static void touch_a_closed_page(void) {
    if (!closed) CHECK(mprotect(closed = off_heap(PAGE), PAGE, PROT_NONE) == 0);
    *(volatile char *)(closed + 9) = 1;
}

static void install(void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};
    sigaddset(&action.sa_mask, SIGUSR1);
    CHECK(sigaction(SIGSEGV, &action, &replaced) == 0);
    theirs = (void *)handler;
}

static void recover(int number, siginfo_t *info, void *context) {
    sigset_t blocked;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    CHECK(number == SIGSEGV && info->si_addr == closed + 9 && context && sigismember(&blocked, SIGUSR1));
    calls++;
    siglongjmp(resume, 1);
}

static void check_recovers(void) {
    int before = calls;
    if (!sigsetjmp(resume, true)) touch_a_closed_page();
    CHECK(calls == before + 1);
}

static void read_after_free(size_t size) {
    for (size_t round = 0; round < ROUNDS; round++) opaque_size(*(volatile char *)freed_block(size));
}

static void check_both_get_their_faults(void) {
    check_recovers();
    try_fault(read_after_free, 40, "access", "read after free");
    CHECK(unstopped == 0);
}

SAMPLED(one_installed_before_ours) {
    install(recover, 0);
    await_our_handler();
    check_both_get_their_faults();
}

SAMPLED(one_installed_after_ours) {
    await_our_handler();
    install(recover, 0);
    check_both_get_their_faults();
    await_our_handler();
    check_both_get_their_faults();
}

static void pass_on(int number, siginfo_t *info, void *context) {
    calls += 100;
    replaced.sa_sigaction(number, info, context);
}

SAMPLED(one_that_passes_faults_back_to_ours) {
    install(recover, 0);
    await_our_handler();
    install(pass_on, 0);
    await_our_handler();
    if (!sigsetjmp(resume, true)) touch_a_closed_page();
    CHECK(calls == 101);
}

static void leave(int number) { _exit(number); }

static void overflow_the_stack(size_t depth) {
    volatile char frame[1000] = {1};
    if (opaque_size(depth)) overflow_the_stack(depth + 1);
    opaque((char *)frame);
}

/* As small as a runtime's may be, with a closed page below it. */
static void use_a_signal_stack(void) {
    char *stack = off_heap(PAGE + 16 * KIB);
    CHECK(mprotect(stack, PAGE, PROT_NONE) == 0);
    CHECK(sigaltstack(&(stack_t){.ss_sp = stack + PAGE, .ss_size = 16 * KIB}, NULL) == 0);
    CHECK(sigaction(SIGSEGV, &(struct sigaction){.sa_handler = leave, .sa_flags = SA_ONSTACK}, NULL) == 0);
    theirs = (void *)leave;
    await_our_handler();
}

SAMPLED(one_on_a_signal_stack) {
    struct rlimit stack;
    CHECK(getrlimit(RLIMIT_STACK, &stack) == 0);
    stack.rlim_cur = MIB;
    CHECK(setrlimit(RLIMIT_STACK, &stack) == 0);
    use_a_signal_stack();
    CHECK(in_child(overflow_the_stack, 1).status == W_EXITCODE(SIGSEGV, 0));
    try_fault(read_after_free, 40, "access", "read after free");
    CHECK(unstopped == 0);
}

static void crash(size_t is_sent) {
    if (is_sent) raise(SIGSEGV);
    else touch_a_closed_page();
}

static void check_dies(size_t is_sent, const char *output) {
    struct ending ending = in_child(crash, is_sent);
    CHECK(WIFSIGNALED(ending.status) && WTERMSIG(ending.status) == SIGSEGV);
    CHECK_THAT(strncmp(ending.output, output, strlen(output)) == 0 && !strstr(ending.output, "polymalloc"), "%s",
               ending.output);
}

SAMPLED(with_none_the_program_dies_of_the_signal) {
    await_our_handler();
    check_dies(false, "");
    check_dies(true, "");
}

static void say_once(int number, siginfo_t *info, void *context) {
    (void)number, (void)info, (void)context;
    CHECK(calls++ == 0 && write(STDERR_FILENO, "once\n", 5) == 5);
}

SAMPLED(one_that_resets_itself) {
    install(say_once, SA_RESETHAND);
    await_our_handler();
    check_dies(false, "once\n");
}

TEST_CHECKED_TOO(the_other_modes_install_none) {
    churn(1, 20000, 10);
    CHECK(current_handler() == SIG_DFL);
}
