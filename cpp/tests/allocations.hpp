#pragma once

/// Calls of operator new and malloc so far.
long allocation_count();
