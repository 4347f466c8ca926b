!> Checks on arguments. They accumulate in one status, which keeps the first fault.
module pyda_arguments
!$  use omp_lib, only: omp_get_num_procs
    use pyda_api_status, only: pyda_bad_size, pyda_bad_threads, pyda_too_few_members
    use pyda_base, only: dp, is_finite, long, success
    implicit none (type, external)
    private
    public :: is_positive, require, require_members, start

    !> The kernels and LAPACK count members, and small multiples of them, in default integers.
    integer, parameter, public :: most_members = 2**24

contains

    !> Begin a routine's checks, with that of its thread count.
    subroutine start(threads, team, status)
        integer, optional, intent(in) :: threads
        integer, intent(out) :: team, status

        integer :: processors

        status = success
        team = 1
        if (present(threads)) team = threads
        call require(team >= 1, pyda_bad_threads, status)
        ! OpenMP ends the process if it cannot start a thread, and OpenBLAS has work space for
        ! 128 callers at a time.
        processors = 1
!$      if (team > 16) processors = omp_get_num_procs()
        team = min(team, max(processors, 16), 128)
    end subroutine start

    pure subroutine require(condition, fault, status)
        logical, intent(in) :: condition
        integer, intent(in) :: fault
        integer, intent(inout) :: status

        if (status == success .and. .not. condition) status = fault
    end subroutine require

    pure subroutine require_members(members, status)
        integer(long), intent(in) :: members
        integer, intent(inout) :: status

        call require(members >= 2, pyda_too_few_members, status)
        call require(members <= most_members, pyda_bad_size, status)
    end subroutine require_members

    elemental logical function is_positive(x)
        real(dp), intent(in) :: x

        is_positive = x > 0 .and. is_finite(x)
    end function is_positive

end module pyda_arguments
