/* operator delete has the checks of free. */
#include "misuse.h"

FAULT(twice, ANY_CALL, "double free") {
    char *block = static_cast<char *>(operator new(size));
    operator delete(opaque(block), size);
    operator delete(blame(block, size), size);
}

FAULT(of_an_interior_pointer, ANY_CALL, "interior pointer") {
    delete[] blame(new char[size + 32] + 16, size);
}
