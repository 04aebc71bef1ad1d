/* operator new and delete. */
#include "operators.h"

#include <exception>
#include <initializer_list>
#include <typeinfo>

TEST_CHECKED_TOO(every_form_allocates_and_frees) {
    for_each_pair([](const NewForm &make, const DeleteForm &drop) {
        drop.call(nullptr, 0);
        for (size_t size : {size_t{0}, size_t{24}, size_t{5000}, 100 * KIB, 16 * MIB}) {
            char *block = must(make.call(size));
            CHECK(is_aligned(block, make.aligned ? size_t(WIDE) : 16) && malloc_usable_size(block) >= size);
            stamp(block, size, 1);
            drop.call(block, size);
        }
    });
    CHECK_SIZES(resident_bytes(), <, 150 * MIB);
}

TEST_CHECKED_TOO(failure_is_bad_alloc_or_null) {
    for (const NewForm &form : NEW_FORMS) CHECK(fails_with<std::bad_alloc>(form));
    try {
        NEW_FORMS[0].call(SIZE_MAX);
        CHECK(false);
    } catch (const std::exception &error) {
        CHECK(typeid(error) == typeid(std::bad_alloc) && strcmp(error.what(), "std::bad_alloc") == 0);
    }
}

static int handler_calls, live_exceptions;

TEST(the_handler_is_called_until_it_steps_down) {
    for (const NewForm &form : NEW_FORMS) {
        handler_calls = 0;
        std::set_new_handler([] {
            if (++handler_calls == 3) std::set_new_handler(nullptr);
        });
        CHECK(fails_with<std::bad_alloc>(form) && handler_calls == 3);
    }
}

TEST(a_handler_that_frees_memory_lets_the_request_succeed) {
    static void *reserve;
    limit_address_space(900 * MIB);
    std::set_new_handler([] {
        CHECK(++handler_calls == 1);
        free(reserve);
    });
    for (const NewForm &form : NEW_FORMS) {
        handler_calls = 0;
        reserve = must(malloc(500 * MIB));
        char *block = must(form.call(500 * MIB));
        CHECK(handler_calls == 1 && (!form.aligned || is_aligned(block, size_t(WIDE))));
        free(block);
    }
}

struct Refusal : std::bad_alloc {
    Refusal() { live_exceptions++; }
    ~Refusal() override { live_exceptions--; }
};

TEST(what_a_handler_throws_reaches_the_caller_or_becomes_null) {
    std::set_new_handler([] { throw Refusal(); });
    for (const NewForm &form : NEW_FORMS) {
        CHECK(fails_with<Refusal>(form));
        CHECK(live_exceptions == 0 && std::uncaught_exceptions() == 0 && !std::current_exception());
    }
}

TEST(bad_alloc_is_thrown_when_not_a_byte_is_left) {
    limit_address_space(100 * MIB);
    for (size_t size = MIB; size >= 16; size -= size > 512 ? size / 2 : 16) chain_up_to(size, GIB);
    for (const NewForm &form : NEW_FORMS) CHECK(fails_with<std::bad_alloc>(form));
}

TEST(threads_fail_at_the_same_time) {
    run_threads(8, [](void *) -> void * {
        for (int round = 0; round < 400; round++)
            CHECK(fails_with<std::bad_alloc>(NEW_FORMS[round % COUNT(NEW_FORMS)]));
        return nullptr;
    });
}
