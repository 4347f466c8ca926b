!> Kinds, status codes and the division of work among threads.
!>
!> Throughout the library an ensemble has shape (n, members). Routines keep no state, take their
!> thread count as an argument, and give results that do not depend on it.
module pyda_base
    use, intrinsic :: iso_c_binding, only: c_intptr_t, c_ptr, dp => c_double, long => c_int64_t, &
                                           sp => c_float
    implicit none (type, external)
    private
    public :: dp, sp, long, is_finite, pieces, share_start, team_size, to_alignment

    !> The kind of an ensemble. Modules that use it get a float32 twin: see make_single.py.
    integer, parameter, public :: wp = dp
    integer, parameter, public :: cache_line = 8  !! reals

    integer, parameter, public :: success = 0
    integer, parameter, public :: out_of_memory = 1
    integer, parameter, public :: not_finite = 2  !! an input is not finite, or a result overflows
    integer, parameter, public :: not_converged = 3

    ! Some 50 microseconds of arithmetic: less than this does not repay waking a thread.
    real(dp), parameter :: operations_per_thread = 1.0e6_dp

contains

    !> Whether x is neither infinite nor NaN. Unlike ieee_is_finite, it spares callers the cost of
    !> saving the floating-point state.
    elemental logical function is_finite(x)
        real(dp), intent(in) :: x

        is_finite = abs(x) <= huge(x)
    end function is_finite

    !> How many pieces of at most `length` items cover `items`.
    pure integer(long) function pieces(items, length)
        integer(long), intent(in) :: items
        integer, intent(in) :: length

        pieces = (items + length - 1) / length
    end function pieces

    !> How many threads to use for independent tasks that cost `operations` in all.
    !> A team of one still costs a system call, so the kernels of a filter's cycle go round OpenMP.
    pure integer function team_size(threads, tasks, operations)
        integer, intent(in) :: threads
        integer(long), intent(in) :: tasks
        real(dp), intent(in) :: operations

        team_size = int(min(real(threads, dp), real(tasks, dp), operations / operations_per_thread))
        team_size = max(1, team_size)
    end function team_size

    !> The first task, counted from 0, in one of several equal shares, counted from 1.
    pure integer(long) function share_start(share, shares, tasks)
        integer, intent(in) :: share, shares
        integer(long), intent(in) :: tasks

        share_start = (share - 1) * tasks / shares
    end function share_start

    !> How many reals to skip to reach a cache line. Loads that straddle two are a quarter slower.
    pure integer function to_alignment(address, bits)
        type(c_ptr), intent(in) :: address
        integer, intent(in) :: bits  !! in each real

        to_alignment = int(modulo(-transfer(address, 0_c_intptr_t), 8_c_intptr_t * cache_line))
        to_alignment = 8 * to_alignment / bits
    end function to_alignment

end module pyda_base
