!> Fortran's views of C's arrays. Extents are in Fortran's order, the reverse of C's.
module pyda_c_arrays
    use, intrinsic :: iso_c_binding, only: c_associated, c_f_pointer, c_loc, c_ptr
    use pyda_api_status, only: pyda_bad_size, pyda_null_pointer
    use pyda_arguments, only: require
    use pyda_base, only: dp, long, sp, success
    implicit none (type, external)
    private
    public :: view

    !> call view(address, extents..., array, status): the array is usable only while the status,
    !> which keeps its first fault, is `success`. An array with no elements may be null.
    interface view
        module procedure view_indices, view_matrix, view_matrix_single, view_vector
    end interface view

    ! No memory holds more elements, and offsets in bytes would soon overflow.
    real(dp), parameter :: most_elements = 2.0_dp**56
    ! Where empty arrays point. It is never read or written.
    real(dp), target :: nowhere = 0

contains

    subroutine view_vector(address, length, array, status)
        type(c_ptr), intent(in) :: address
        integer(long), intent(in) :: length
        real(dp), contiguous, pointer, intent(out) :: array(:)
        integer, intent(inout) :: status

        type(c_ptr) :: checked

        call check(address, [length], checked, status)
        if (status == success) call c_f_pointer(checked, array, [length])
    end subroutine view_vector

    subroutine view_indices(address, length, array, status)
        type(c_ptr), intent(in) :: address
        integer(long), intent(in) :: length
        integer(long), contiguous, pointer, intent(out) :: array(:)
        integer, intent(inout) :: status

        type(c_ptr) :: checked

        call check(address, [length], checked, status)
        if (status == success) call c_f_pointer(checked, array, [length])
    end subroutine view_indices

    subroutine view_matrix(address, rows, columns, array, status)
        type(c_ptr), intent(in) :: address
        integer(long), intent(in) :: rows, columns
        real(dp), contiguous, pointer, intent(out) :: array(:, :)
        integer, intent(inout) :: status

        type(c_ptr) :: checked

        call check(address, [rows, columns], checked, status)
        if (status == success) call c_f_pointer(checked, array, [rows, columns])
    end subroutine view_matrix

    subroutine view_matrix_single(address, rows, columns, array, status)
        type(c_ptr), intent(in) :: address
        integer(long), intent(in) :: rows, columns
        real(sp), contiguous, pointer, intent(out) :: array(:, :)
        integer, intent(inout) :: status

        type(c_ptr) :: checked

        call check(address, [rows, columns], checked, status)
        if (status == success) call c_f_pointer(checked, array, [rows, columns])
    end subroutine view_matrix_single

    subroutine check(address, extents, checked, status)
        type(c_ptr), intent(in) :: address
        integer(long), intent(in) :: extents(:)
        type(c_ptr), intent(out) :: checked
        integer, intent(inout) :: status

        call require(all(extents >= 0), pyda_bad_size, status)
        call require(product(max(real(extents, dp), 1.0_dp)) <= most_elements, pyda_bad_size, &
                     status)
        checked = address
        if (any(extents == 0)) checked = c_loc(nowhere)
        call require(c_associated(checked), pyda_null_pointer, status)
    end subroutine check

end module pyda_c_arrays
